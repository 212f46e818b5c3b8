"""Whom the neighbors of a lost agent call, so that the network stays connected.

While it lives, an agent lines up its neighbors by id and tells each one its *heirs*: those who
stand before and after it. When the agent is lost, each neighbor calls its nearest heir on both
sides, which joins them all in a path and raises no degree by more than one.

If an heir does not answer, it is lost too. The caller then tries the next in line, and also
those whom that heir had named to the first agent, who are calling in for the same reason.
"""

from typing import Any

from lqmesh_agent.protocol.link import Link

DEPTH = 3
"""How many heirs are named on each side, which keeps a pulse small whatever the degree."""


def name_heirs(links: list[Link]) -> dict[Link, list[Any]]:
    """Return two lines of [address, that neighbor's own nearest heirs] for each link."""
    line = sorted(links, key=lambda link: link.name)
    entries = [[link.address, [side[0][0] for side in link.peer_heirs if side]] for link in line]
    return {
        link: [entries[max(0, i - DEPTH) : i][::-1], entries[i + 1 : i + 1 + DEPTH]]
        for i, link in enumerate(line)
    }


def next_in_line(unanswered: list[Any]) -> list[list[Any]]:
    """Return the lines to call when the first heir of a line did not answer."""
    (_, its_heirs), *rest = unanswered
    return [rest, *([[address, []]] for address in its_heirs)]
