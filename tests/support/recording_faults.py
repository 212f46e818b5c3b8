"""One seeded run with real kills and resets, against an independent count of the agents' steps.

Each agent's law appends a byte to a file of its own at every step, which lqmesh never reads.
"""

import ctypes
import json
import os
import random
import shutil
import socket
import time
from contextlib import suppress

import numpy as np
import psutil

import lqmesh
from sandbox import eventually

LAW = """
import os
class Counting:
    def __init__(self, path):
        self.file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    def hold(self, x, neighbors):
        os.write(self.file, b".")
        return (x + neighbors.sum(axis=0)) / (1 + len(neighbors))
    def input(self, x, held):
        return held - x
"""
SYS_PIDFD_GETFD = 438


class Trial:
    def __init__(self, sandbox, seed):
        self.sandbox, self.rng = sandbox, random.Random(seed)
        self.remote, self.foreground = seed % 2, seed % 4 < 2
        self.only_kills = seed % 3 == 0
        self.faults = []

    def run(self):
        sandbox, rng, folder = self.sandbox, self.rng, self.sandbox.folder
        (folder / "law.py").write_text(LAW)
        hosts = '[hosts.here]\nlocal = true\naddress = "127.0.0.1"\n[hosts.one]\n' * self.remote
        own = "".join(
            f'[agents.{i}]\nlaw_options.path = "{folder}/{i}.steps"\n' for i in range(1, 7)
        )
        scenario = sandbox.scenario(
            hosts + own + "[plant]\nrate = 10\n",
            control='q = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\nlaw = "law.py:Counting"',
            run=f"speed = {json.dumps(rng.choice([10, 2, 'max']))}",
        )
        command = "run" if self.foreground else "up"
        launcher = sandbox.start(
            command, scenario, "--out", "run.sqlite", *["--json"] * self.foreground
        )
        eventually(lambda: launcher.poll() or all(self.steps(i) for i in range(1, 7)), 60)
        assert not launcher.returncode, launcher.communicate()[1]
        if not self.foreground:
            sandbox.finish(launcher)
        [entry] = sandbox.runtime.glob("lqmesh.*/*/cluster.json")
        self.entry = json.loads(entry.read_text())
        faults = [self.kill_agent, self.kill_agent, self.kill_observer]
        if not self.only_kills:
            faults += [self.kill_supervisor, self.reset_connections, self.kill_ssh, self.wipe_host]
        for _ in range(rng.randint(1, 4)):
            time.sleep(rng.uniform(0, 0.4))
            self.faults.append((fault := rng.choice(faults)).__name__)
            with suppress(psutil.Error, IndexError):
                fault()
        time.sleep(rng.uniform(0, 0.3))
        if self.foreground:
            launcher.terminate()
            stdout, stderr = launcher.communicate(timeout=100)
            assert "Traceback" not in stderr, stderr
            return self.check(json.loads(stdout))
        printed = sandbox("down").stdout
        found = self.check(None)
        assert ("gap" in printed) != found.recording_complete
        return found

    def steps(self, agent_id):
        path = self.sandbox.folder / f"{agent_id}.steps"
        return path.stat().st_size if path.exists() else 0

    def check(self, summary):
        path = self.sandbox.folder / "run.sqlite"
        found, run = lqmesh.verify(path), lqmesh.read(path)
        rows = dict(zip(run.ids, np.sum(~np.isnan(run.x[..., 0]), axis=0), strict=True))
        for agent_id in map(str, range(1, 7)):
            # A step's byte comes after its sample, and the last sample may lead to no step.
            lacking = self.steps(agent_id) - rows.get(agent_id, 0)
            named = [gap for gap in found.gaps if gap.agent == agent_id]
            assert lacking >= -1, f"agent {agent_id} has rows that it never had"
            assert named or lacking <= 0, f"agent {agent_id} lacks {lacking} rows, and has no gap"
            if named and all(gap.end_known for gap in named):
                size = sum(gap.last_period + 1 - gap.first_period for gap in named)
                assert size in (lacking, lacking + 1), named
        assert found.failure is None, found.failure
        assert found.recording_complete == (not found.gaps)
        assert found.recording_complete or "wipe_host" in self.faults, (self.faults, found.gaps)
        if summary:
            assert summary["gaps"] == [vars(gap) for gap in found.gaps]
            assert summary["recording_complete"] == found.recording_complete
            assert (summary["costs"] is None) == bool(found.gaps)
        return found

    # Faults, each against this trial's own processes

    def processes(self, *, agents):
        pids = {member[2] for member in self.entry["members"]}
        return [
            p for p in self.sandbox.processes("lqmesh_agent.keeper") if (p.pid in pids) == agents
        ]

    def kill_agent(self):
        self.rng.choice(self.processes(agents=True)).kill()

    def kill_supervisor(self):
        self.rng.choice(self.processes(agents=False)).kill()

    def kill_observer(self):
        self.sandbox.processes("lqmesh.observer.process")[0].kill()

    def kill_ssh(self):
        self.rng.choice([p for p in self.sandbox.processes() if p.name() == "ssh"]).kill()

    def reset_connections(self):
        process = self.rng.choice(self.sandbox.processes())
        with suppress(OSError), open(os.pidfd_open(process.pid)) as handle:
            for connection in process.net_connections("tcp"):
                copy = ctypes.CDLL(None).syscall(SYS_PIDFD_GETFD, handle.fileno(), connection.fd, 0)
                if copy >= 0:
                    with socket.socket(fileno=copy) as own:
                        if connection.raddr:
                            own.shutdown(socket.SHUT_RDWR)

    def wipe_host(self):
        """Lose a host with its disk, as a power cut does to a directory in memory."""
        name, host = self.rng.choice(list(self.entry["hosts"].items()))
        shutil.rmtree(host["run_dir"], ignore_errors=True)
        pids = {member[2] for member in self.entry["members"] if member[3] == name}
        for process in self.processes(agents=True):
            if process.pid in pids:
                process.kill()
