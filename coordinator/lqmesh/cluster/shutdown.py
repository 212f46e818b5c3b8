"""Stop a cluster in order: its agents, then its recording, and last its directories."""

import signal
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from lqmesh.hosts.registry import Entry
from lqmesh.hosts.session import Session
from lqmesh.recording.reader import Recording
from lqmesh.results.gaps import find_gaps
from lqmesh.util import locks
from lqmesh_agent.errors import LqmeshError, RunError
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.run_dir import HALT_GRACE_S, RunDir

END_S = 10.0
LEASE_S = 3600.0
"""Finishing a recording may take long, and the supervisors hear nothing meanwhile."""


def shut_down(entry: Entry, halt: Callable[[], None]) -> None:
    """`halt` tells the agents to end. Raises RunError if a host could not be reached."""
    if entry.foreground and entry.home.occupied:
        halt()
        for member in entry.members:
            if not (host := entry.hosts[member.host]).remote:
                run_dir = RunDir(str(host.run_dir))
                for pid in run_dir.wait(HALT_GRACE_S, [member.pid]):
                    run_dir.kill(pid)
        entry.home.wait(END_S)  # its launcher ends the rest
        return
    with ThreadPoolExecutor(32) as pool, ExitStack() as cleanup:
        # A new supervisor on each host keeps its directory and log past the agents' end.
        sessions = {name: Session(lease_s=LEASE_S) for name, h in entry.hosts.items() if h.remote}
        for session in sessions.values():
            cleanup.callback(session.abandon)
        problems: dict[str, str] = {}

        def on_each_host(action: Callable[[str, Session], object]) -> None:
            def attempt(name: str) -> None:
                try:
                    action(name, sessions[name])
                except LqmeshError as error:
                    problems[name] = str(error)

            list(pool.map(attempt, sessions.keys() - problems.keys()))

        on_each_host(lambda name, session: session.open([entry.hosts[name]]))
        halt()
        for run_dir in entry.run_dirs:
            run_dir.stop(HALT_GRACE_S)
        on_each_host(
            lambda name, session: session.request("stop", {name: {"grace_s": HALT_GRACE_S}})
        )
        failure = _finish_recording(entry)
        on_each_host(lambda name, session: _clear(entry, name, session))
    for run_dir in entry.run_dirs:
        run_dir.clear(grace_s=0)
    # A lost Dask worker has taken its agents along.
    if unreached := [p for name, p in problems.items() if not entry.hosts[name].worker]:
        raise RunError(f"{unreached[0]}. Agents may be left there; run `lqmesh down` again")
    if entry.recording:
        locks.remove(Path(entry.recording))
    entry.home.clear(grace_s=0)
    entry.erase()
    if failure:
        raise failure


def finish_if_ended(name: str) -> None:
    """Save the last rows of a cluster that has ended unobserved, before its name is reused."""
    entry = Entry.load(name)
    if entry.template and entry.recording and not entry.running:
        with suppress(LqmeshError):
            shut_down(entry, lambda: None)


def _finish_recording(entry: Entry) -> LqmeshError | None:
    """End the observer and any page, and fetch here whatever the recording still lacks."""
    for pid in entry.home.alive():
        entry.home.kill(pid, signal.SIGTERM)
        entry.home.kill(pid, signal.SIGCONT)
    entry.home.stop(END_S)
    if entry.recording is None or not Path(entry.recording).is_file():
        return None
    from lqmesh.observer.process import own_observer

    try:
        with Recording(entry.recording) as recording:
            if all(gap.end_known for gap in find_gaps(recording)):
                return None
        observer = own_observer(entry, ParentPipe())
        observer.finish(grace_s=0)
        observer.run()
    except LqmeshError as error:
        return error
    return None


def _clear(entry: Entry, name: str, session: Session) -> None:
    log = session.request("clear", {name: {"grace_s": 0}})[name]["log"]
    if log and entry.log:
        with open(entry.log, "ab") as file:
            file.write(f"--- host {name} ---\n".encode() + log)
