"""Check that each host can reach the ports that it needs, before ZeroMQ fails in silence."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from lqmesh.hosts.host import LOCAL
from lqmesh.hosts.registry import Member
from lqmesh_agent.errors import RunError
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.transport import probes

REACH_S = 5.0
Request = Callable[[str, dict[str, Message]], dict[str, Message]]


class Route(NamedTuple):
    source: str
    target: str
    round_trip_s: float | None
    problem: str | None

    @property
    def complaint(self) -> str:
        source = LOCAL if self.source == LOCAL else f"host {self.source!r}"
        return (
            f"{source} cannot reach host {self.target!r} at {self.problem}; open its `ports` in "
            f"the firewall, or correct its `address`"
        )


def require_routes(request: Request, needs: Iterable[tuple[str, Member]]) -> None:
    for route in survey_routes(request, needs):
        if route.problem:
            raise RunError(route.complaint)


def survey_routes(request: Request, needs: Iterable[tuple[str, Member]]) -> list[Route]:
    """Try each (host, agent that it must reach), and return the worst for each pair of hosts."""
    targets: dict[str, dict[str, str]] = defaultdict(dict)
    for source, member in needs:
        if source != member.host:
            targets[source][member.address] = member.host
    asked = {
        host: {"targets": list(own), "seconds": REACH_S}
        for host, own in targets.items()
        if host != LOCAL
    }
    results = {host: reply["results"] for host, reply in request("reach", asked).items()}
    results[LOCAL] = probes.reach(targets[LOCAL], REACH_S)
    routes: dict[tuple[str, str], Route] = {}
    for source, own in results.items():
        for address, result in own.items():
            pair = source, targets[source][address]
            known = routes.get(pair)
            if isinstance(result, str):
                routes[pair] = Route(*pair, None, f"{address} ({result})")
            elif known is None or (known.round_trip_s or result) < result:
                routes[pair] = Route(*pair, result, None)
    return list(routes.values())


def link_needs(pairs: Iterable[tuple[Member, Member]]) -> list[tuple[str, Member]]:
    return [(a.host, b) for pair in pairs for a, b in (pair, pair[::-1])]
