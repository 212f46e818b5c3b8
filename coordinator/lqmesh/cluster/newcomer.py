"""Start one more agent in a running cluster."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lqmesh.hosts import registry
from lqmesh.hosts.host import Host
from lqmesh.hosts.prestart import Prestarted
from lqmesh.hosts.reachability import require_routes
from lqmesh.hosts.registry import Entry, Member
from lqmesh.hosts.session import Session, request_once
from lqmesh.loading.scenario_file import plain_data
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import validate
from lqmesh.scenario.models import build_model, merged
from lqmesh.scenario.plan import share_of
from lqmesh.scenario.script import newcomer_links
from lqmesh.util.wording import suggestion
from lqmesh_agent.config import DRIVER_START_S, PLAIN, AgentConfig, LinkWeights
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.plugins.code import collect
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.process.spawn import SUPERVISOR
from lqmesh_agent.transport import keys

MAX_DEAD_MEMBERS = 100


def config_of(entry: Entry, agent_id: str, state: tuple[float, ...], own: Any) -> AgentConfig:
    """Return a newcomer's settings, less its links. `own` has the keys of [agents.ID]."""
    template = AgentConfig.from_plain(entry.template)
    if template.model.safe_distance:
        raise InputError("[safety] does not go with a spawn, since a newcomer knows of no obstacle")
    if len(state) != len(template.state):
        sizes = f"{len(state)} coordinate(s), but this cluster's have {len(template.state)}"
        raise InputError(f"the state has {sizes}")
    given = merged(entry.model_keys, validate(schema.ModelKeys, plain_data(own)).given())
    model = build_model(given, state, 0.0, Path(entry.folder), "")
    code = share_of(collect(model.law, model.driver) | entry.launched_code, model)
    return replace(template, id=agent_id, state=state, model=model, code=code)


def links_of(
    config: AgentConfig, weight: float | None, **lists: Iterable[Any]
) -> dict[str, LinkWeights]:
    """Return the weights of a newcomer's links by id, from the lists that a spawn event has."""
    asked = {k: list(own.items() if isinstance(own, Mapping) else own) for k, own in lists.items()}
    event = validate(schema.Event, plain_data(asked | {"at": 0, "weight": weight}))
    links = {name: weights for name, (_, weights) in newcomer_links(event).items()}
    if config.layout.has_degree and any(weights != PLAIN for weights in links.values()):
        raise InputError("Metropolis averaging takes two-way links of weight 1 only")
    return links


def choose_host(entry: Entry, name: str | None, neighbors: list[Member]) -> Host:
    hosts = entry.hosts
    if name is not None and name not in hosts:
        raise InputError(f"there is no host {name!r}; {suggestion(name, hosts, 'hosts')}")
    return hosts[name or (neighbors[0].host if neighbors else next(iter(hosts)))]


@contextmanager
def session_for(entry: Entry) -> Iterator[Session]:
    """Start a local supervisor at once, so that it loads while the cluster is surveyed."""
    modules = [SUPERVISOR] * any(not host.remote for host in entry.hosts.values())
    with (
        open(entry.log or entry.home.path / "log", "ab") as log,
        closing(Prestarted(*modules, log=log)) as prestarted,
    ):
        yield Session(log=log, prestarted=prestarted)


def launch(
    session: Session,
    entry: Entry,
    config: AgentConfig,
    host: Host,
    neighbors: list[Member],
    patience_s: float,
) -> Member:
    """Start the agent, wait until it has reached its neighbors, and add it to the entry."""
    try:
        session.open([host], entry.key(keys.AGENT), leave_results=entry.foreground)
        [member] = session.fork([(config.id, host.name)], [config])
        require_routes(session.request, [(host.name, other) for other in neighbors])
        session.configure(member, replace(config, address=member.address))
        try:
            session.await_ready(patience_s + DRIVER_START_S * bool(config.model.driver))
        except RunError:
            if session.running:
                _require_routes_back(entry, member, neighbors)
            raise
        session.go(lead_s=-config.first_step * config.timing.wall_period_s)
        session.detach()
    except BaseException:
        session.abandon()
        raise
    _register(entry, member)
    return member


def _require_routes_back(entry: Entry, newcomer: Member, neighbors: list[Member]) -> None:
    def request(kind: str, asked: dict[str, Message]) -> dict[str, Message]:
        return {name: request_once(entry.hosts[name], kind, **own) for name, own in asked.items()}

    require_routes(request, [(member.host, newcomer) for member in neighbors])


def _register(entry: Entry, newcomer: Member) -> None:
    # The newcomer's port was free, so whoever had it is dead.
    living = entry.living([m for m in entry.members if m.address != newcomer.address])
    dead = [member for member in entry.members if member not in living]
    forgotten = {*dead[:-MAX_DEAD_MEMBERS], *(m for m in dead if m.id == newcomer.id)}
    with registry.locked(entry.home.path):
        entry = Entry.load(entry.name)
        kept = (member for member in entry.members if member not in forgotten)
        others = (m._replace(address="") if m.address == newcomer.address else m for m in kept)
        entry.members = [*others, newcomer]
        entry.save()
