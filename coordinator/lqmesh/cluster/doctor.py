"""Try all that a launch on several machines needs, and report on each part."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from lqmesh.hosts.host import LOCAL, Host
from lqmesh.hosts.placement import place
from lqmesh.hosts.reachability import Route, link_needs, survey_routes
from lqmesh.hosts.registry import Member
from lqmesh.hosts.session import Session
from lqmesh.scenario import plan
from lqmesh.scenario.scenario import Scenario
from lqmesh_agent import __version__
from lqmesh_agent.errors import LqmeshError
from lqmesh_agent.process.pipe import Message


class Check(NamedTuple):
    subject: str
    ok: bool
    finding: str


def examine(scenario: Scenario, hosts: list[Host]) -> list[Check]:
    placement, lives = place(scenario, [host.name for host in hosts]), plan.launched_lives(scenario)
    sessions = {host.name: Session() for host in hosts}
    members: dict[int, Member] = {}

    def visit(host: Host) -> Check:
        own = [i for i in lives if placement[i] == host.name]
        try:
            sessions[host.name].open([host])
            forked = sessions[host.name].fork([(lives[i].id, host.name) for i in own])
        except LqmeshError as error:
            return Check(host.name, False, str(error).removeprefix(f"{host}: "))
        members.update(zip(own, forked, strict=True))
        return Check(
            host.name, True, f"logged in, lqmesh {__version__}, room for its {len(own)} agent(s)"
        )

    def request(kind: str, fields: dict[str, Message]) -> dict[str, Message]:
        replies = pool.map(lambda host: sessions[host].request(kind, {host: fields[host]}), fields)
        return {host: reply for one in replies for host, reply in one.items()}

    with ThreadPoolExecutor(32) as pool, ExitStack() as cleanup:
        cleanup.callback(lambda: list(pool.map(Session.close, sessions.values())))
        checks = list(pool.map(visit, hosts))
        needs = link_needs(plan.linked_pairs(scenario, members))
        needs += [(LOCAL, member) for member in members.values()]
        return checks + list(_judge_routes(scenario, survey_routes(request, needs)))


def _judge_routes(scenario: Scenario, routes: list[Route]) -> Iterator[Check]:
    for route in routes:
        subject = f"{route.source} → {route.target}"
        if route.round_trip_s is None:
            yield Check(subject, False, route.complaint)
            continue
        finding = f"ports reachable, round trip {route.round_trip_s * 1000:.2f} ms"
        if scenario.speed is None or route.source == LOCAL:
            yield Check(subject, True, finding)
            continue
        wait_s = scenario.run.wait * scenario.control.period / scenario.speed
        fits = route.round_trip_s < wait_s
        cure = "" if fits else ", so samples will be held; lengthen the period or lower the speed"
        yield Check(subject, fits, f"{finding} against a wait of {wait_s * 1000:.3g} ms{cure}")
