"""However a run ends, nothing is left; and nothing but the agents shapes a trajectory."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading

import msgpack
import numpy as np
import psutil
import pytest

import oracle
from lab import CONFIGS, PAPER, eventually
from lqmesh.hosts.connection import Connection
from lqmesh.loading.scenario_file import load_scenario
from lqmesh.scenario.plan import agent_configs
from lqmesh_agent.process import pipe


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("speed", ["1", "max"])
def test_a_stopped_launcher_leaves_nothing_but_a_recording(lab, number, speed):
    launcher = lab.start(
        "run", CONFIGS / "live.toml", "--speed", speed, "--out", "run.sqlite", "--json"
    )
    eventually(lambda: lab.recorded_periods() > 3)
    launcher.send_signal(number)
    result = lab.finish(launcher, status=-number if number == signal.SIGKILL else 0)
    eventually(lambda: not lab.processes())
    assert lab.litter() == []
    assert lab.events("evicted", "split", "vanished") == []
    rows = lab.rows()
    assert float(rows["1"][2]["x"]) == pytest.approx(
        oracle.trajectory(oracle.X0, oracle.RING, 2)[2, 0]
    )
    if number != signal.SIGKILL:
        final = json.loads(result.stdout)["final"]
        assert final == {name: float(own[max(own)]["x"]) for name, own in rows.items()}
    assert lab.run(PAPER)["consensus"]


def test_an_interrupted_run_with_a_duration_says_so_in_its_status(lab):
    launcher = lab.start("run", PAPER, "--speed", 1, "--out", "run.sqlite")
    eventually(lab.recorded_periods)
    launcher.send_signal(signal.SIGINT)
    lab.finish(launcher, status=130)


def test_a_launcher_that_is_killed_during_start_up_leaves_nothing(lab):
    launcher = lab.start(
        "run", lab.scenario(graph='kind = "ring"\nsize = 60', states="random = {}")
    )
    eventually(lambda: len(lab.processes()) > 10)
    launcher.kill()
    eventually(lambda: not lab.processes())


def test_a_killed_keeper_takes_a_foreground_run_with_it(lab):
    launcher = lab.start("run", CONFIGS / "live.toml", "--out", "run.sqlite")
    eventually(lab.recorded_periods)
    next(p for p in psutil.Process(launcher.pid).children() if "keeper" in p.cmdline()[-1]).kill()
    assert "keeper" in lab.finish(launcher, status=1).stderr


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGKILL])
def test_the_observers_fate_changes_no_final_state(lab, number):
    scenario = lab.scenario(control="q = 2\nr = 1\nalpha = 0.01\nperiod = 0.0001")
    undisturbed = lab.json("run", scenario, "--duration", 1, "--no-observer")
    launcher = lab.start("run", scenario, "--duration", 1, "--out", "run.sqlite", "--json")
    eventually(lab.recorded_periods)
    lab.processes("lqmesh.observer.process")[0].send_signal(number)
    summary = json.loads(lab.finish(launcher).stdout)
    assert summary["final"] == undisturbed["final"]
    assert np.ptp(list(summary["final"].values())) > 1
    assert summary["exact"]
    assert summary["recording_complete"] is False
    assert 0 < lab.recorded_periods() < 10001


def test_an_agent_is_told_the_same_whatever_lies_beyond_its_neighbors(lab):
    def told(size, states):
        scenario = lab.scenario(graph=f'kind = "path"\nsize = {size}', states=f"values = {states}")
        addresses = {i: f"ipc://{i}" for i in range(size)}
        return msgpack.packb(agent_configs(load_scenario(scenario), "run", addresses)[1].to_plain())

    assert told(3, [7, 1.5, 8]) == told(50, [-3, 1.5, *range(48)])
    config = msgpack.unpackb(told(3, [7, 1.5, 8]))
    assert [neighbor["address"] for neighbor in config["neighbors"]] == ["ipc://0", "ipc://2"]
    assert "gain" not in str(config)


def test_an_agents_process_loads_nothing_that_knows_a_graph():
    code = "import sys, lqmesh_agent.keeper; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"lqmesh", "networkx", "numpy", "pydantic", "click"}.isdisjoint(loaded)


def test_each_agent_is_a_process_that_dials_only_its_neighbors(lab):
    lab("up", lab.scenario(run='transport = "tcp"'))
    agents = lab.agents()
    port = {name: int(agent["address"].rpartition(":")[2]) for name, agent in agents.items()}
    for name, agent in agents.items():
        connections = psutil.Process(agent["pid"]).net_connections("tcp")
        dialled = {c.raddr.port for c in connections if c.raddr and c.laddr.port != port[name]}
        assert dialled == {port[str(int(name) % 6 + 1)], port[str((int(name) - 2) % 6 + 1)]}
    assert len({agent["pid"] for agent in agents.values()}) == 6
    lab("down")


def test_an_agent_that_crashes_is_reported_with_its_id_and_error(lab):
    (lab.folder / "sitecustomize.py").write_text(
        "from lqmesh_agent.dynamics.integrator import Integrator\n"
        "step = Integrator.step\n"
        "Integrator.step = lambda self, s: 1 / 0 if -1.5 < self.state < -1.1 else step(self, s)\n"
    )
    lab.env["PYTHONPATH"] = os.fspath(lab.folder)
    summary = lab.run(PAPER, status=1)
    assert summary["failures"] == {"4": "ZeroDivisionError: division by zero"}
    assert (summary["agents"], summary["periods"]) == (5, 300)


def test_a_users_files_do_not_shadow_modules(lab):
    for name in "agent.py", "zmq.py", "random.py":
        (lab.folder / name).write_text("raise SystemExit('shadowed')")
    assert lab.run(PAPER)["consensus"]


def test_a_helper_has_its_last_message_before_it_is_let_go():
    """The launcher exits right after; a `detach` that was still queued would end the observer."""

    class Slow(Connection):
        def _read(self):
            stopped.wait()

        def _write(self, data):
            stopped.wait(0.05)
            written.append(data)

    written, stopped = [], threading.Event()
    helper = Slow(queue.SimpleQueue())
    helper.send("detach")
    helper.disconnect()
    assert written[0] == pipe.encode("detach")
    stopped.set()


@pytest.mark.parametrize("piece", [1, 3, 7, 1000])
def test_a_keepers_messages_survive_any_cut_of_their_stream(piece):
    sent = [{"kind": "go"}, {"kind": "configure", "config": bytes(300)}, {"kind": "halt"}]
    stream, decoder = b"".join(pipe.encode(**message) for message in sent), pipe.Decoder()
    pieces = (stream[i : i + piece] for i in range(0, len(stream), piece))
    assert [message for data in pieces for message in decoder.feed(data)] == sent


def test_a_rehearsal_steps_and_leaves_nothing_for_a_fork_to_inherit(lab):
    script = f"""
import psutil
from pathlib import Path
from lqmesh_agent.dynamics.integrator import Integrator
from lqmesh_agent.supervisor import warmup
from lqmesh_agent.transport.listeners import ipc_listeners

steps, step = [], Integrator.step
Integrator.step = lambda self, samples: steps.append(len(samples)) or step(self, samples)
warmup.LIMIT_S, me = 60, psutil.Process()
descriptors = me.num_fds()
warmup.warm_up(ipc_listeners(Path({str(lab.runtime)!r})))
assert steps == [1] * (2 * warmup.ROUNDS * warmup.PERIODS), steps
assert me.num_fds() == descriptors
while me.num_threads() > 1:  # a thread that has been joined stays listed for a moment
    pass
"""
    lab("-c", script, command=[sys.executable])


def test_an_agent_does_not_linger_over_a_frame_for_a_neighbor_that_has_gone(lab):
    script = f"""
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from lqmesh_agent.messages import wire
from lqmesh_agent.process import scheduling
from lqmesh_agent.transport import sockets
from lqmesh_agent.transport.listeners import ipc_listeners

def finish(end):
    end.send(wire.SAMPLE_TOPIC)
    end.send(wire.SAMPLE_TOPIC)
    end.close()

sockets.LINGER_MS = 10**9
scheduling.CpuPolicy(scheduling.cores()[0]).take()
free, pool = ipc_listeners(Path({str(lab.runtime)!r})), ThreadPoolExecutor(1)
for _ in range(500):
    places = next(free), next(free)
    pair = [sockets.Transport(place) for place in places]
    for end, other in zip(pair, places[::-1]):
        end.subscriber.subscribe(wire.SAMPLE_TOPIC)
        end.dialer.dial(other.address)
    for end in pair:
        end.publisher.recv()
    first = pool.submit(finish, pair[0])
    finish(pair[1])
    first.result()
"""
    lab("-c", script, command=[sys.executable])
