"""Periods, links and failure detection as a pure state machine.

Frames and the time go in; frames to publish and actions to carry out come out. Nothing here
touches a socket, a clock, a thread or a random number.
"""
