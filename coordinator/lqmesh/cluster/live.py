"""A running cluster: look at it, change it, stop it."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import repeat
from typing import Any, Self, TypeVar

from lqmesh.cluster import commands
from lqmesh.cluster.discovery import Discovery
from lqmesh.cluster.shutdown import shut_down
from lqmesh.hosts.registry import Entry
from lqmesh.hosts.session import request_once
from lqmesh.recording.reader import Recording
from lqmesh.results.gaps import Gap, find_gaps, is_being_written
from lqmesh.util.wording import some
from lqmesh_agent.config import ALWAYS, Neighbor
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.process.run_dir import RunDir, raise_descriptor_limit
from lqmesh_agent.transport import keys

_T = TypeVar("_T")
CHANGE_S = 10.0
"""The time allowed for a change, besides the periods that it must wait for."""

Id = str | int
Neighbors = Iterable[Id | tuple[Id, float]] | Mapping[Id, float]


def _id(value: Id) -> str:
    # The schema takes a third of the time of `status` to load, so only changes load it.
    from lqmesh.scenario.schema import as_id

    return _checked(f"the id {value!r}", as_id, value)


def _checked(what: str, check: Callable[[Any], _T], value: Any) -> _T:
    from lqmesh.loading.scenario_file import plain_data

    try:
        return check(plain_data(value))
    except ValueError as error:
        raise InputError(f"{what} {error}") from None


def _no_answer(agent_id: Id) -> RunError:
    return RunError(f"agent {agent_id!r} does not answer; it may be paused or cut off")


def _completeness(entry: Entry) -> dict[str, Any]:
    """Return the gaps so far. While the recording is written, it is not known to be complete."""
    with suppress(InputError), Recording(entry.recording or "") as recording:
        gaps, live = find_gaps(recording, so_far=True), is_being_written(recording)
        complete = None if live and not gaps else not gaps
        unreached = recording.meta("unreached", {}) if live else {}
        return {"recording_complete": complete, "gaps": gaps, "unreached": unreached}
    lost = [Gap("*", 0, 0, "the recording cannot be read", False)] if entry.recording else []
    return {"recording_complete": False if lost else None, "gaps": lost, "unreached": {}}


class Cluster:
    """A cluster that a launcher registered, or one found from the address of any agent."""

    def __init__(
        self, entry: Entry, *, address: str | None = None, key: keys.Key | None = None
    ) -> None:
        raise_descriptor_limit()
        self._entry = entry
        self._seeds = [address] if address else []
        self._key = key or entry.key(keys.OPERATOR)
        if address:
            commands.require_answer(address, self._key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._seeds or Entry.load(self.name).template:
            self.down()

    @property
    def name(self) -> str:
        return self._entry.name

    @property
    def recording(self) -> str | None:
        return self._entry.recording

    def status(self) -> dict[str, Any]:
        agents, entry = self._discover().agents(), self._entry
        state = _completeness(entry)
        return {
            "cluster": entry.name,
            "agents": agents,
            "observer": {"pid": entry.observer_pid} if entry.observed else None,
            "recording": entry.recording,
            **state | {"gaps": [asdict(gap) for gap in state["gaps"]]},
            "log": entry.log,
            "keys": str(entry.home.path) if entry.secure else None,
        }

    def kill(self, agent_id: Id) -> None:
        discovery = self._discover()
        address = discovery.address(agent_id := _id(agent_id))
        member = discovery.member_at(address)
        host = self._entry.hosts[member.host] if member else None
        if member and host and not host.remote:
            RunDir(str(host.run_dir)).kill(member.pid)
        elif not discovery.ask([address], "kill") and member and host:
            request_once(host, "kill", pid=member.pid)  # a stopped process obeys no command
        self._await(f"agent {agent_id!r} is still alive", lambda: discovery.has_ended(address))

    def leave(self, agent_id: Id) -> None:
        discovery = self._discover()
        address = self._command(discovery, agent_id, "leave")["address"]
        self._await(f"agent {agent_id!r} has not left", lambda: discovery.has_ended(address))

    def link(self, one: Id, other: Id, weight: float = 1.0, directed: bool | None = None) -> None:
        """If `directed`, which is as the graph by default, only `other` comes to hear `one`."""
        from lqmesh.scenario.schema import as_link_weight

        self._rewire(_id(one), _id(other), _checked("a link", as_link_weight, weight), directed)

    def unlink(self, one: Id, other: Id, directed: bool | None = None) -> None:
        self._rewire(_id(one), _id(other), 0.0, directed)

    def tune(self, agent_id: Id, **weights: Any) -> dict[str, Any]:
        """Give an agent new weights, and return the gains that it has worked out from them."""
        from lqmesh.loading.scenario_file import plain_data
        from lqmesh.scenario import schema
        from lqmesh.scenario.diagnostics import validate

        given = validate(schema.Weights, plain_data(weights)).given_weights()
        if not given:
            raise InputError("give at least one of q, r, alpha, Q and R")
        answer = self._command(self._discover(), agent_id, "tune", given)
        if answer.get("complaint"):
            raise InputError(f"agent {agent_id!r} keeps its weights: {answer['complaint']}")
        return {name: answer[name] for name in ("gain", "K1", "K2") if answer.get(name) is not None}

    def spawn(
        self,
        agent_id: Id,
        state: Any,
        neighbors: Neighbors = (),
        host: str | None = None,
        *,
        hears: Neighbors = (),
        heard_by: Neighbors = (),
        weight: float | None = None,
        **own: Any,
    ) -> int:
        """Start an agent, and return its process id once it has linked with its neighbors.

        `neighbors` link both ways. Each list holds ids or pairs of (id, weight), or is a dict.
        """
        if self._seeds:
            raise InputError("this cluster has no launcher; start the newcomer with `lqmesh agent`")
        from lqmesh.cluster import newcomer
        from lqmesh.scenario.schema import as_state

        agent_id, state = _id(agent_id), _checked("the state", as_state, state)
        config = newcomer.config_of(self._discover().entry, agent_id, tuple(state), own)
        links = newcomer.links_of(
            config, weight, neighbors=neighbors, hears=hears, heard_by=heard_by
        )
        with self._entry.reserving(agent_id), newcomer.session_for(self._entry) as session:
            discovery = self._discover()
            answers = discovery.survey([agent_id, *links]) if links else discovery.survey()
            if discovery.locate(agent_id, answers) is not None:
                raise InputError(f"agent {agent_id!r} is alive in {self.name!r}; choose another id")
            addresses = [discovery.address(name, answers) for name in links]
            for name, address in zip(links, addresses, strict=True):
                if address not in answers:
                    raise _no_answer(name)
            beside = [member for member in map(discovery.member_at, addresses) if member]
            weights = (((0, own),) for own in links.values())
            config = replace(
                config, neighbors=tuple(map(Neighbor, addresses, repeat(ALWAYS), weights))
            )
            if not links:  # no neighbor will tell it how far the cluster has got
                present = max((answer["period"] for answer in answers.values()), default=0)
                config = replace(config, first_step=max(0, present - 1))
            place = newcomer.choose_host(self._entry, host, beside)
            member = newcomer.launch(session, self._entry, config, place, beside, CHANGE_S)

        def joined() -> bool:
            answer = discovery.ask([member.address], "status").get(member.address)
            if answer is None:
                return not self._entry.living([member])
            if answer["joined"] and answer["unmet"]:
                silent = some(
                    n for n, a in zip(links, addresses, strict=True) if a in answer["unmet"]
                )
                raise RunError(f"agent {agent_id!r} runs without {silent}, which did not answer")
            return bool(answer["joined"] and not answer["pending"])

        self._await(f"agent {agent_id!r} runs, but has not yet joined", joined)
        return member.pid

    def down(self) -> list[Gap]:
        """Stop the cluster, finish its recording, and return what that lacks."""
        discovery = self._discover()

        def halt() -> None:
            discovery.ask([*self._seeds, *(m.address for m in self._entry.living())], "halt")

        if self._seeds:
            halt()
            return []
        shut_down(self._entry, halt)
        return list(_completeness(self._entry)["gaps"])

    def _rewire(self, one: str, other: str, weight: float, directed: bool | None) -> None:
        verb, discovery = "link" if weight else "unlink", self._discover()
        if one == other:
            raise InputError(f"{verb} needs two different agents")
        addresses = {name: discovery.address(name) for name in (one, other)}
        back = None if (self._entry.directed if directed is None else directed) else weight
        for name, peer, weights in (one, other, (back, weight)), (other, one, (weight, back)):
            answer = self._command(discovery, name, "link", [addresses[peer], *weights])
            if answer.get("complaint"):
                raise InputError(f"agent {name!r} refuses: {answer['complaint']}")

        def done() -> bool:
            answers = discovery.ask(addresses.values(), "status").values()
            hears = {answer["id"]: answer["hears"] for answer in answers}
            if len(hears) < 2 or hears[other].get(one, 0) != weight:
                return False
            return back is None or hears[one].get(other, 0) == back

        self._await(f"{one!r} and {other!r} are not yet {verb}ed", done)

    def _command(
        self, discovery: Discovery, agent_id: Id, verb: str, argument: Any = None
    ) -> Message:
        address = discovery.address(_id(agent_id))
        answers = discovery.ask([address], verb, argument)
        if not answers and not discovery.has_ended(address):
            raise _no_answer(agent_id)
        return next(iter(answers.values()), {"address": address})

    def _await(self, complaint: str, done: Callable[[], bool]) -> None:
        timing = self._entry.template.get("timing", {})
        seconds = CHANGE_S + (4 * timing["period"] / timing["speed"] if timing.get("speed") else 0)
        deadline_s = time.monotonic() + seconds
        while not done():
            if time.monotonic() > deadline_s:
                raise RunError(f"{complaint} after {seconds:g} s; see `lqmesh status`")
            time.sleep(0.01)

    def _discover(self) -> Discovery:
        """Read the entry anew, since another command may have changed it."""
        if not self._seeds:
            entry = Entry.load(self.name)
            if not entry.template:
                raise InputError(f"the cluster {self.name!r} is not running")
            self._entry = entry
        return Discovery(self._entry, self._key, self._seeds)
