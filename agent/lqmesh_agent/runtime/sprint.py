"""Lockstep at full speed: block on the neighbors' socket alone, which costs far less than a poll."""

from time import monotonic

import zmq

from lqmesh_agent.config import Timing
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.transport.sockets import Transport

STEPS = 50
"""A sprint is about this long. A look at all else costs about as much as a step."""
SHORTEST_S, LONGEST_S = 0.1, 0.5
STALL_STEPS = 10
"""A wait of this many steps' time may mean a dead neighbor, which only the other socket shows."""
SHORTEST_STALL_S = 0.02


class Sprinter:
    def __init__(self, node: Node, transport: Transport, timing: Timing) -> None:
        self._node = node
        self._transport = transport
        # A sprint that ends in a stall sends no pulse, and must leave half the timeout for them.
        self._longest_s = min(LONGEST_S, timing.timeout_s / 4)
        self._first_period = node.position.period - 1
        self._step_s = self._stall_s = 0.0

    @property
    def may_run(self) -> bool:
        """Whether the agent is stepping, and waits for nothing but samples."""
        node, roster = self._node, self._node.roster
        stepping = not node.position.paced and node.position.period > self._first_period
        return bool(
            stepping and roster.missing and not (roster.barriers or node.neighborhood.links.closed)
        )

    def run(self) -> bool:
        """Step for a while, and say whether that went by with no stall and no change."""
        position, began_s = self._node.position, monotonic()
        self._first_period = position.period
        stall_s = min(self._longest_s, max(SHORTEST_STALL_S, STALL_STEPS * self._step_s))
        if not stall_s / 2 < self._stall_s < stall_s * 2:
            self._stall_s = stall_s
            self._transport.subscriber.set(zmq.RCVTIMEO, round(1000 * stall_s))
        span_s = min(self._longest_s, max(SHORTEST_S, STEPS * self._step_s))
        steady = self._receive_until(began_s + span_s)
        self._step_s = (monotonic() - began_s) / max(1, position.period - self._first_period)
        return steady

    def _receive_until(self, until_s: float) -> bool:
        node = self._node
        receive, frames, actions = node.receive, node.output.frames, node.output.actions
        recv, send = self._transport.subscriber.recv, self._transport.send
        try:
            while not actions:
                frame = recv()
                now_s = monotonic()
                receive(frame, now_s)
                while frames:
                    send(frames.pop(0))
                if now_s > until_s:
                    return not actions
        except zmq.Again:
            pass
        return False
