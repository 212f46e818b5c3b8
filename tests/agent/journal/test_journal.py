"""A journal, from the agent's writer through the observer's recorder to the gaps."""

import os
from contextlib import closing

import numpy as np
import pytest

import lqmesh
from lqmesh.observer.recorder import Recorder
from lqmesh.recording.writer import NewRecording
from lqmesh_agent.config import AgentConfig, Timing
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.journal import format as layout
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.journal.reader import ship
from lqmesh_agent.journal.writer import JournalWriter
from lqmesh_agent.messages import wire
from lqmesh_agent.model import Model
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.runtime.commands import Commands


class Lone:
    """A paced agent with no neighbors, which writes one batch for each step."""

    def __init__(self, folder, capacity=1 << 26):
        config = AgentConfig("a", "ipc://a", (1.0,), Model(), Timing(1.0))
        self.folder, self.path = folder, folder / "run.sqlite"
        self.journal = JournalWriter(layout.path_of(folder, 7), 1, 0, capacity)
        me, dynamics = wire.Hello("", "a", 7, "ipc://a", 1.0, 1.0, 1, 0), make_dynamics(config)
        self.node = Node(config, dynamics, self.journal, me, 0.0)
        commands = Commands(config, self.node, dynamics, JournalFolder(folder))
        self.journal.begin(lambda: commands.introduction(self.journal.rows.tally))
        NewRecording(self.path, {}).keep()

    def step(self, count):
        for _ in range(count):
            self.node.tick(float(self.node.clock.step))

    def record(self):
        """Run a new observer until it has all there is."""
        recorder, more = Recorder(self.path, print), True
        while more:
            fetch = wire.Fetch(b"", [[7, recorder.position(7)]], False, False)
            recorder.receive(shipment := ship(self.folder, fetch, [7]), 0.0)
            more = shipment.more
        recorder.close(resumable=False)
        return [(g.first_period, g.last_period, g.end_known) for g in lqmesh.verify(self.path).gaps]

    @property
    def steps(self):
        run = lqmesh.read(self.path)
        return run.periods[~np.isnan(run.x[:, 0, 0])].tolist()


def test_observers_that_follow_each_other_record_each_row_and_event_once(tmp_path):
    agent = Lone(tmp_path)
    for stop in 5, 10, 15:
        agent.step(5)
        assert agent.record() == [(stop, stop, False)]
    agent.journal.close()
    assert agent.record() == agent.record() == []
    assert agent.steps == list(range(15))
    assert [event.kind for event in lqmesh.read(agent.path).events] == ["joined", "vanished"]


@pytest.mark.parametrize("early", [0, 10])
@pytest.mark.slow
def test_rows_beyond_the_bound_are_a_gap_of_exactly_those_steps(tmp_path, early):
    agent = Lone(tmp_path, capacity=1)
    agent.step(early)
    agent.record()
    agent.step(5)
    agent.node.tune({"q": 9.0})
    agent.step(20_000)
    size = os.path.getsize(agent.journal.path)
    agent.step(5_000)
    assert os.path.getsize(agent.journal.path) == pytest.approx(size, abs=200)
    agent.journal.close()
    [(first, last, end_known)] = agent.record()
    assert (first, end_known) == (early, True)
    assert agent.steps == [*range(early), *range(last + 1, early + 25_005)]
    [tuned] = [event for event in lqmesh.read(agent.path).events if event.kind == "tuned"]
    assert (tuned.period, tuned.detail["model"]["q"]) == (early + 5, 9.0)


def test_a_full_disk_costs_the_rows_of_that_time_alone(tmp_path, monkeypatch):
    agent = Lone(tmp_path)
    agent.step(3)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda *_: os.close(-1))
        agent.step(40)
    agent.step(3)
    agent.journal.close()
    assert agent.record() == [(3, 42, True)]


def test_after_a_restart_of_the_host_the_end_is_not_known(tmp_path, monkeypatch):
    agent = Lone(tmp_path)
    agent.step(9)
    agent.journal.close()
    os.truncate(agent.journal.path, os.path.getsize(agent.journal.path) - 20)
    monkeypatch.setattr(layout, "boot_id", lambda: b"another")
    assert agent.record() == [(8, 8, False)]


def test_an_agent_with_no_folder_for_its_journal_still_steps(tmp_path):
    with closing(JournalWriter(layout.path_of(tmp_path / "no", 7), 1, 0, 1)) as journal:
        journal.begin(lambda: wire.Introduction("", "a", 7, "", [], [], None, 0, {}))
        journal.rows.put_published(0, 1.0, None)
        journal.append(wire.End(0, 1))
        assert "No such file" in journal.problem
