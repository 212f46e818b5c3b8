"""However a run ends, nothing is left; and nothing but the agents shapes a trajectory."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import lqmesh
from sandbox import CONFIGS, PAPER, eventually


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("speed", ["1", "max"])
def test_a_stopped_launcher_leaves_nothing_but_a_recording(sandbox, number, speed):
    launcher = sandbox.start(
        "run", CONFIGS / "live.toml", "--speed", speed, "--out", "run.sqlite", "--json"
    )
    eventually(lambda: sandbox.recorded_steps() > 3)
    launcher.send_signal(number)
    result = sandbox.finish(launcher, status=-number if number == signal.SIGKILL else 0)
    eventually(lambda: not sandbox.processes())
    assert sandbox.litter() == []
    assert sandbox.events("evicted", "split", "vanished") == []
    rows = sandbox.rows()
    found = lqmesh.verify(sandbox.folder / "run.sqlite")
    assert (found.ok, found.steps >= 3) == (True, True)
    if number != signal.SIGKILL:
        final = json.loads(result.stdout)["final"]
        assert final == {name: float(own[max(own)]["x"]) for name, own in rows.items()}
    assert sandbox.run(PAPER)["consensus"]


def test_an_interrupted_run_with_a_duration_says_so_in_its_status(sandbox):
    launcher = sandbox.start("run", PAPER, "--speed", 1, "--out", "run.sqlite")
    eventually(sandbox.recorded_steps)
    launcher.send_signal(signal.SIGINT)
    sandbox.finish(launcher, status=130)


def test_a_launcher_that_is_killed_during_start_up_leaves_nothing(sandbox):
    launcher = sandbox.start(
        "run", sandbox.scenario(graph='kind = "ring"\nsize = 60', states="random = {}")
    )
    eventually(lambda: len(sandbox.processes()) > 10)
    launcher.kill()
    eventually(lambda: not sandbox.processes())


def test_a_killed_supervisor_takes_a_foreground_run_with_it(sandbox):
    launcher = sandbox.start("run", CONFIGS / "live.toml", "--out", "run.sqlite")
    eventually(sandbox.recorded_steps)
    next(p for p in psutil.Process(launcher.pid).children() if "keeper" in p.cmdline()[-1]).kill()
    assert "supervisor" in sandbox.finish(launcher, status=1).stderr


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGKILL])
def test_the_observers_fate_changes_no_final_state(sandbox, number):
    scenario = sandbox.scenario(control="q = 2\nr = 1\nalpha = 0.01\nperiod = 0.0001")
    undisturbed = sandbox.json("run", scenario, "--duration", 1, "--no-observer")
    # The pause keeps the run from ending before its observer is hit.
    pause = "--set", "events=[{at=0.9,pause=1,duration=3}]", "--set", "run.timeout=60"
    launcher = sandbox.start(
        "run", scenario, "--duration", 1, *pause, "--out", "run.sqlite", "--json"
    )
    eventually(sandbox.recorded_steps)
    sandbox.processes("lqmesh.observer.process")[0].send_signal(number)
    summary = json.loads(sandbox.finish(launcher).stdout)
    assert summary["final"] == undisturbed["final"]
    assert np.ptp(list(summary["final"].values())) > 1
    assert summary["exact"]
    assert summary["recording_complete"]
    assert sandbox.recorded_steps() == 10001


def test_an_agents_process_loads_nothing_that_knows_a_graph(sandbox):
    code = "import sys, lqmesh_agent.keeper; print(*sys.modules)"
    loaded = sandbox("-c", code, command=[sys.executable]).stdout.split()
    assert {"lqmesh", "networkx", "numpy", "pydantic", "click"}.isdisjoint(loaded)


def test_each_agent_is_a_process_that_dials_only_its_neighbors(sandbox):
    sandbox("up", sandbox.scenario(run='transport = "tcp"'))
    agents = sandbox.agents()
    port = {name: int(agent["address"].rpartition(":")[2]) for name, agent in agents.items()}
    for name, agent in agents.items():
        connections = psutil.Process(agent["pid"]).net_connections("tcp")
        dialled = {c.raddr.port for c in connections if c.raddr and c.laddr.port != port[name]}
        assert dialled == {port[str(int(name) % 6 + 1)], port[str((int(name) - 2) % 6 + 1)]}
    assert len({agent["pid"] for agent in agents.values()}) == 6
    sandbox("down")


def test_an_agent_that_crashes_is_reported_with_its_id_and_error(sandbox):
    (sandbox.folder / "sitecustomize.py").write_text(
        "from lqmesh_agent.dynamics.integrator import Integrator\n"
        "step = Integrator.advance\n"
        "Integrator.advance = lambda self, *s: 1 / 0 if -1.5 < self.state < -1.1 else step(self, *s)\n"
    )
    sandbox.env["PYTHONPATH"] = os.fspath(sandbox.folder)
    summary = sandbox.run(PAPER, status=1)
    assert summary["failures"] == {"4": "ZeroDivisionError: division by zero"}
    assert (summary["agents"], summary["periods"]) == (5, 300)


@pytest.mark.parametrize("speed", ["10", "max"])
def test_a_host_is_awaited_for_as_long_as_it_goes_on_forking(sandbox, speed):
    """Each fork takes 0.3 s, so that all of them outlast the 2 s that the host may be silent."""
    (sandbox.folder / "sitecustomize.py").write_text(
        "import os, time\n"
        "from lqmesh_agent.supervisor import forking\n"
        "forking.FORKS_AT_ONCE = 1\n"
        "os.register_at_fork(before=lambda: time.sleep(0.3))\n"
    )
    sandbox.env["PYTHONPATH"] = os.fspath(sandbox.folder)
    script = """
import runpy
from unittest.mock import patch
from lqmesh.hosts import session

session.Session.fork = patch.object(session, "START_S", 2.0)(session.Session.fork)
runpy.run_module("lqmesh", run_name="__main__")
"""
    scenario = sandbox.scenario(graph='kind = "ring"\nsize = 16', states=f"values = {[1] * 16}")
    arguments = "run", scenario, "--speed", speed, "--duration", 1, "--no-observer", "--json"
    result = sandbox("-c", script, *arguments, command=[sys.executable])
    assert json.loads(result.stdout)["agents"] == 16


def test_a_command_ends_a_wait_for_samples_alone(sandbox):
    """Left to itself, each agent's wait would outlast the test."""
    (sandbox.folder / "sitecustomize.py").write_text(
        "from lqmesh_agent.protocol import waiting\n"
        "waiting.SampleWaits.begin = lambda self, step, now_s: waiting.Wait(now_s + 600, 0.5, True)\n"
    )
    sandbox.env["PYTHONPATH"] = os.fspath(sandbox.folder)
    sandbox("up", CONFIGS / "live.toml", "--speed", "max", "--no-observer")
    for _ in range(3):
        assert [agent["responding"] for agent in sandbox.agents().values()] == [True] * 6
    sandbox("down")


def test_a_host_that_runs_out_of_processes_says_so(sandbox):
    (sandbox.folder / "sitecustomize.py").write_text(
        "import os\n"
        "from lqmesh_agent.process import scheduling\n"
        "scheduling.cores = lambda: [min(os.sched_getaffinity(0))]\n"
        "forks = iter([os.fork] * 4)\n"
        "os.fork = lambda: next(forks)()\n"
    )
    sandbox.env["PYTHONPATH"] = os.fspath(sandbox.folder)
    assert "raise `ulimit -u`" in sandbox("run", PAPER, "--no-observer", status=1).stderr


def test_a_users_files_do_not_shadow_modules(sandbox):
    for name in "agent.py", "zmq.py", "random.py":
        (sandbox.folder / name).write_text("raise SystemExit('shadowed')")
    assert sandbox.run(PAPER)["consensus"]


def test_a_warm_up_steps_and_leaves_nothing_for_a_fork_to_inherit(sandbox):
    script = f"""
import psutil
from pathlib import Path
from lqmesh_agent.dynamics.integrator import Integrator
from lqmesh_agent.supervisor import warmup
from lqmesh_agent.transport.listeners import ipc_listeners

steps, step = [], Integrator.advance
Integrator.advance = lambda self, *heard: steps.append(len(heard[0])) or step(self, *heard)
warmup.LIMIT_S, me = 60, psutil.Process()
descriptors = me.num_fds()
warmup.warm_up(ipc_listeners(Path({str(sandbox.runtime)!r})))
assert steps == [1] * (2 * warmup.ROUNDS * warmup.STEPS), steps
assert me.num_fds() == descriptors
while me.num_threads() > 1:  # a thread that has been joined stays listed for a moment
    pass
"""
    sandbox("-c", script, command=[sys.executable])


def test_an_agent_does_not_linger_over_a_frame_for_a_neighbor_that_has_gone(sandbox):
    script = f"""
import os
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
for share in scheduling.core_shares(1000, lockstep=True)[:1]:
    share.give_way()
    share.pin(os.getpid())
free, pool = ipc_listeners(Path({str(sandbox.runtime)!r})), ThreadPoolExecutor(1)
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
    sandbox("-c", script, command=[sys.executable])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these hints")
def test_lockstep_parts_that_never_rest_leave_their_host_usable(sandbox):
    cores = sorted(os.sched_getaffinity(0))[:2]
    sandbox.prefix = ["taskset", "-c", ",".join(map(str, cores))]
    edges = [[i + 1, i - i % 3 + (i + 1) % 3 + 1] for i in range(12)]
    tables = {"graph": f"edges = {edges}", "states": "random = {}", "run": 'speed = "max"'}
    sandbox("up", sandbox.scenario(**tables), "--no-observer")
    # A starved command would wait for the end of the run, and this one has none.
    pids = [agent["pid"] for agent in sandbox.agents().values()]
    threads = [(pid, thread.id) for pid in pids for thread in psutil.Process(pid).threads()]
    places = {(os.getsid(pid), *os.sched_getaffinity(thread)) for pid, thread in threads}
    assert sorted(core for _, core in places) == cores
    assert len({session for session, _ in places}) == len(cores)
    assert min(psutil.Process(pid).nice() for pid in pids) > psutil.Process().nice()
    groups = [path for pid in pids if (path := Path(f"/proc/{pid}/autogroup")).exists()]
    eventually(lambda: all(path.read_text().split()[-1] == "5" for path in groups))
    sandbox("down")
