"""Lockstep at full speed: block on the neighbors' socket alone, which costs far less than a poll."""

from time import monotonic

import zmq

from lqmesh_agent.config import Timing
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.transport import Transport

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
        self._began_s, self._first_period = monotonic(), node.position.period - 1
        self._stall_s = 0.0

    @property
    def may_run(self) -> bool:
        """Whether the agent is stepping, and waits for nothing but samples."""
        node, roster = self._node, self._node.roster
        stepping = not node.position.paced and node.position.period > self._first_period
        return bool(
            stepping and roster.missing and not (roster.barriers or node.neighborhood.closed)
        )

    def run(self) -> bool:
        """Step for a while, and say whether that went by with no stall and no change."""
        node, until_s = self._node, self._plan(monotonic())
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

    def _plan(self, now_s: float) -> float:
        """Fit the limits to the pace since the last sprint began, and return when to end."""
        period = self._node.position.period
        step_s = (now_s - self._began_s) / (period - self._first_period)
        self._began_s, self._first_period = now_s, period
        stall_s = min(self._longest_s, max(SHORTEST_STALL_S, STALL_STEPS * step_s))
        if not stall_s / 2 < self._stall_s < stall_s * 2:
            self._stall_s = stall_s
            self._transport.subscriber.set(zmq.RCVTIMEO, round(1000 * stall_s))
        return now_s + min(self._longest_s, max(SHORTEST_S, STEPS * step_s))
