"""Start a cluster: in the foreground to its end, or in the background."""

import os
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from lqmesh.cluster.shutdown import finish_if_ended
from lqmesh.hosts import host, registry
from lqmesh.hosts.placement import place
from lqmesh.hosts.prestart import Prestarted
from lqmesh.hosts.processes import Process
from lqmesh.hosts.reachability import link_needs, require_routes
from lqmesh.hosts.session import START_S, Session
from lqmesh.recording import writer
from lqmesh.results.goal import Agents, Goal, check_goal
from lqmesh.results.summary import FinalStates, Summary, add_goal, consult_recording, summarize
from lqmesh.scenario import plan
from lqmesh.scenario.models import check_pace
from lqmesh.scenario.scenario import Scenario
from lqmesh.util import locks
from lqmesh.util.files import cannot_write
from lqmesh_agent.config import MAX_LINKS
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.events import ending_of
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.process.run_dir import raise_descriptor_limit
from lqmesh_agent.transport import keys

MAX_AGENTS_PER_HOST = 4000
MAX_EDGES_PER_HOST = 50_000
PROGRESS_S = 0.1


@dataclass
class Options:
    out: Path | None = None
    observer: bool = True
    force: bool = False
    cluster: str | None = None
    scheduler: Any = None
    workers: int | None = None
    local: bool = False
    insecure: bool = False
    began_s: float = field(default_factory=monotonic)
    prestarted: Prestarted | None = None
    say: Callable[[str], None] = lambda line: None
    progress: Callable[[int], None] | None = None
    show: Callable[[str, str | None], None] | None = None
    """Starts a viewer, given the recording and, in the background, the cluster's directory."""
    interrupted: Callable[[], bool] = lambda: False


@dataclass
class Launch:
    session: Session
    entry: registry.Entry
    origin_s: float


def run(scenario: Scenario, options: Options) -> Summary:
    with _launched(scenario, options, foreground=True) as launch:
        _wait_for_end(launch.session, scenario, options)
        spawned = launch.session.close()
    timing = launch.origin_s - options.began_s, launch.session.ended_s - launch.origin_s
    summary = _summarize(scenario, list(launch.session.processes.values()), spawned, *timing)
    if launch.entry.recording:
        consult_recording(summary, Path(launch.entry.recording))
    return summary


def up(scenario: Scenario, options: Options) -> registry.Entry:
    with _launched(scenario, options, foreground=False) as launch:
        session, lives = launch.session, plan.launched_lives(scenario).values()
        first = [
            p for p, life in zip(session.processes.values(), lives, strict=True) if not life.first
        ]
        while any(process.step is None and process.result is None for process in first):
            session.pump(0.05)
            if monotonic() > session.heard_s + START_S:
                raise RunError(f"the agents did not begin within {START_S:g} s")
        session.detach()
    return launch.entry


@contextmanager
def _launched(scenario: Scenario, options: Options, foreground: bool) -> Iterator[Launch]:
    """Start a cluster. Whatever fails in or after the start stops all that had started."""
    for model in {scenario.shared_model, *(scenario.models if scenario.agents else ())}:
        check_pace(model, scenario.speed)
    if options.observer and scenario.speed is None and scenario.periods is None:
        options.say(
            "warning: in lockstep and with no duration, the recording grows by up to 100 GB a day "
            "until the disk is full; set a duration, or record nothing with --no-observer"
        )
    check_goal(scenario)
    raise_descriptor_limit()
    run_name = os.urandom(4).hex()
    name = registry.name_for(scenario.name) + (f"-{run_name}" if foreground else "")
    out = options.out or writer.fresh_path(scenario.name)
    if not foreground:
        finish_if_ended(options.cluster or name)
    entry, claim = registry.claim(options.cluster or name, foreground)
    with ExitStack() as always, ExitStack() as on_failure:
        always.callback(os.close, claim)
        (always if foreground else on_failure).callback(entry.erase)
        recording = None
        if options.observer:
            meta = scenario.recording_meta() | {"run": run_name}
            recording = writer.NewRecording(
                out, meta, force=options.force, size=scenario.recording_bytes
            )
            on_failure.callback(recording.undo)
            entry.recording = str(out.absolute())
            locks.reserve(out, entry.home.path)
            (always if foreground else on_failure).callback(locks.remove, out)
        log = None if foreground else always.enter_context(_open_log(entry, out, options))
        session = Session(
            options.say, log, options.interrupted, scenario.run.lease, options.prestarted
        )
        on_failure.callback(session.close)
        origin_s = _start(session, entry, scenario, run_name, options)
        if recording:
            recording.keep()
        yield Launch(session, entry, origin_s)
        on_failure.pop_all()


def _open_log(entry: registry.Entry, out: Path, options: Options) -> Any:
    path = Path(f"{out.absolute()}.log") if options.observer else entry.home.path / "log"
    entry.log = str(path)
    try:
        return path.open("ab")
    except OSError as error:
        raise cannot_write(path, error) from None


def choose_hosts(scenario: Scenario, options: Options) -> list[host.Host]:
    local = host.local_host(scenario)
    if options.scheduler:
        from lqmesh.hosts.on_dask import dask_hosts

        return dask_hosts(options.scheduler, options.workers, local.ports)
    return host.listed_hosts(scenario) if scenario.hosts and not options.local else [local]


def _start(
    session: Session, entry: registry.Entry, scenario: Scenario, run_name: str, options: Options
) -> float:
    machines = choose_hosts(scenario, options)
    _check_limits(scenario, len(machines))
    if entry.recording:
        session.add_observer()
    entry.hosts = {host.name: host for host in machines}
    spread_out = host.LOCAL not in entry.hosts
    entry.secure = spread_out and not options.insecure
    if entry.secure:
        keys.write_keys(entry.home.path)
    remove = [] if any(host.remote for host in machines) else [str(entry.home.path)]
    session.open(machines, entry.key(keys.AGENT), remove=remove, recorded=options.observer)
    entry.save()
    lives, placement = plan.launched_lives(scenario), place(scenario, list(entry.hosts))
    places = [(life.id, placement[i]) for i, life in lives.items()]
    template = plan.newcomer_template(scenario, run_name)
    kinds = [replace(template, model=model) for model in set(scenario.models)]
    entry.members = session.fork(places, kinds, lockstep=scenario.speed is None)
    members = dict(zip(lives, entry.members, strict=True))
    if spread_out:
        require_routes(session.request, link_needs(plan.linked_pairs(scenario, members)))
    addresses = {i: member.address for i, member in members.items()}
    for i, config in plan.agent_configs(scenario, run_name, addresses).items():
        session.configure(members[i], config)
    session.await_ready()
    entry.template = template.to_plain()
    entry.goal = scenario.goal
    entry.code = {name: b64encode(text).decode() for name, text in scenario.code().items()}
    entry.directed = scenario.network.directed
    entry.model_keys, entry.folder = scenario.keys_of(None), str(scenario.folder.absolute())
    entry.save()
    if session.observer:
        session.observe(entry.name)
    if options.show and entry.recording:
        options.show(entry.recording, None if entry.foreground else str(entry.home.path))
    # Paced agents must all have heard of boundary 0 before it comes.
    lead_s = 0.0 if scenario.speed is None else 0.01 + 0.0005 * len(members) + 0.1 * spread_out
    session.go(lead_s)
    return monotonic() + lead_s


def _check_limits(scenario: Scenario, host_count: int) -> None:
    count, network = len(scenario.states), scenario.network
    if count > MAX_AGENTS_PER_HOST * host_count:
        raise InputError(
            f"{count:,} agents are over the limit of {MAX_AGENTS_PER_HOST:,} processes for each "
            "host; add [hosts], or use `lqmesh simulate`"
        )
    degrees = np.bincount(network.edges.ravel(), minlength=count)
    if degrees.max() > MAX_LINKS or len(network.edges) > MAX_EDGES_PER_HOST * host_count:
        raise InputError(
            f"the limits are {MAX_LINKS:,} links for an agent and {MAX_EDGES_PER_HOST:,} for a host; "
            "thin the graph, or use `lqmesh simulate`"
        )


def _summarize(
    scenario: Scenario, processes: list[Process], spawned: list[Message], *seconds: float
) -> Summary:
    size = scenario.states.shape[1]
    results = [process.result or {} for process in processes] + spawned
    alive = [r for r in results if ending_of(r.get("ending")).ends_run and r["joined"]]
    counts: Counter[str] = Counter()
    for own in [p.counts for p in processes] + [
        result.get("counts", {"doubts": result.get("inexact", 1)}) for result in spawned
    ]:
        counts.update(own)
    index = {result["id"]: i for i, result in enumerate(alive)}
    final = FinalStates(
        [result["id"] for result in alive],
        np.reshape([result["state"] for result in alive], (-1, size)),
        np.reshape([result["offset"] or [0.0] * size for result in alive], (-1, size)),
        [
            [i, index[n]]
            for i, result in enumerate(alive)
            for n in result["neighbors"]
            if n in index
            and scenario.reaches(result["id"], result["state"], n, alive[index[n]]["state"])
        ],
        {result.get("gain") for result in alive},
        np.array([result["leader"] for result in alive], bool),
    )
    furthest = max(result.get("period", 0) for result in results)
    periods = min((result["period"] for result in alive), default=furthest)
    summary = summarize(final, periods, counts, scenario.run.tolerance, *seconds)
    summary.failures = {p.member.id: p.failure for p in processes if p.failure}
    if all("messages" in result for result in results):
        summary.messages = sum(result["messages"] for result in results)
    goal = Goal.of(scenario)
    goal.advance(periods, Agents(final.ids, final.offsets, final.leaders), final.states[None])
    blocked = [result["id"] for result in alive if result["blocked"]]
    add_goal(summary, goal, final, scenario.run.tolerance, blocked)
    if not alive and any(
        life.ending is None or life.stop > scenario.last_step for life in scenario.timeline.lives
    ):
        # The script leaves some agent alive, so the run did not get to its end.
        ended = {p.member.id: "it ended early, and no agent was left" for p in processes}
        summary.exact, summary.failures = False, ended | summary.failures
    return summary


def _wait_for_end(session: Session, scenario: Scenario, options: Options) -> None:
    """Wait for the agents to end. They need nothing from here."""
    polled_s = 0.0
    while (running := session.running) and not options.interrupted():
        session.pump(PROGRESS_S)
        if monotonic() < polled_s + PROGRESS_S:
            continue
        polled_s = monotonic()
        joined = [process for process in running if process.step is not None][:1]
        session.poll(joined)
        if options.progress and joined:
            options.progress(joined[0].step or 0)
        if monotonic() > session.heard_s + scenario.run.timeout:
            session.poll(running)
            finished = any(
                ending_of((p.result or {}).get("ending")).ends_run
                for p in session.processes.values()
            )
            if finished and monotonic() > session.heard_s + 3 * scenario.run.timeout:
                options.say("the run is over, and the agents that remain do not answer")
                return
