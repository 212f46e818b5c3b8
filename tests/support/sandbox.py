"""A private corner of the machine in which a test runs the real command."""

import csv
import ctypes
import io
import itertools
import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from lqmesh.recording.reader import Recording

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
PAPER = CONFIGS / "paper.toml"
LQMESH = str(Path(sys.executable).with_name("lqmesh"))

PR_SET_CHILD_SUBREAPER = 36
_blocks = itertools.count(os.getpid())
PAPER_TABLES = {
    "control": "q = 2.0\nr = 1.0\nalpha = 0.01\nperiod = 0.1",
    "run": 'duration = 30.0\nspeed = "max"',
    "graph": 'kind = "ring"\nsize = 6',
    "states": "values = [1, 2, -1, -2, 1, 3]",
}


def need(condition, what):
    """Skip where something is missing, except in CI, which must have it all."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def public_data(name):
    path = Path(os.environ.get("LQMESH_TEST_DATA", ROOT.parent / "shared" / "data"), name)
    need(path.exists(), f"the public data file {name}")
    return path


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s"
        time.sleep(0.02)
    return value


def free_addresses(count):
    """Return consecutive ports that no other test's process, and no outgoing connection, takes."""
    # Each worker of pytest, or of a script's pool, has its own thousand.
    name = os.environ.get("PYTEST_XDIST_WORKER") or multiprocessing.current_process().name
    worker = int("".join(filter(str.isdigit, name)) or 9)
    for _ in range(100):
        first = 10_000 + 1000 * (worker % 10) + 20 * (next(_blocks) % 50)
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return [f"tcp://127.0.0.1:{port}" for port in range(first, first + count)]
    raise OSError("no ports are free")


class Files:
    """A test's own folder."""

    def __init__(self, folder):
        self.folder = folder

    def scenario(self, extra="", name="scenario.toml", **tables):
        """Write the paper's scenario, with some tables replaced."""
        text = "".join(f"[{key}]\n{body}\n\n" for key, body in (PAPER_TABLES | tables).items())
        (self.folder / name).write_text(text + extra)
        return self.folder / name


def adopt_orphans():
    """Keep every process that a test starts among its descendants, whoever else has ended."""
    with suppress(AttributeError):  # only Linux has this call
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


class Sandbox(Files):
    def __init__(self, folder, runtime):
        super().__init__(folder)
        self.runtime = runtime
        self.env = os.environ | {"TMPDIR": str(runtime), "XDG_RUNTIME_DIR": str(runtime)}
        self.env |= {"XDG_STATE_HOME": str(folder / "state"), "OPENBLAS_NUM_THREADS": "1"}
        self.prefix = []
        self.started = []

    @classmethod
    @contextmanager
    def checked(cls, folder):
        """Fail if a process or a runtime file is left behind."""
        sandbox = cls(folder, Path(tempfile.mkdtemp(prefix="test-")))
        try:
            yield sandbox
            with suppress(AssertionError):
                eventually(lambda: not sandbox.processes(), 10)
            assert not (left := [process.cmdline() for process in sandbox.processes()]), left
            assert not (litter := sandbox.litter()), litter
        finally:
            for process in sandbox.processes():
                with suppress(psutil.Error):
                    process.kill()
            for process in sandbox.started:
                with process:
                    process.kill()
            for orphan in psutil.Process().children():
                with suppress(psutil.Error):
                    if orphan.status() == psutil.STATUS_ZOMBIE:
                        orphan.wait(0)
            shutil.rmtree(sandbox.runtime)

    def start(self, *arguments, command=(LQMESH,), **popen):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen(
            [*self.prefix, *command, *map(str, arguments)],
            cwd=self.folder,
            env=self.env,
            **pipes | popen,
        )
        self.started.append(process)
        return process

    def finish(self, process, status=0):
        stdout, stderr = process.communicate(timeout=150)
        assert process.returncode == status, stderr
        assert "Traceback" not in stderr, stderr
        return subprocess.CompletedProcess(process.args, status, stdout, stderr)

    def __call__(self, *arguments, status=0, **popen):
        return self.finish(self.start(*arguments, **popen), status)

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).stdout)

    def run(self, scenario, *arguments, out="run.sqlite", status=0):
        return self.json("run", scenario, "--out", out, "--force", *arguments, status=status)

    def refuses(self, *arguments):
        """Return the one message with which a command refuses its input."""
        result = self(*arguments, status=2)
        errors = [line for line in result.stderr.splitlines() if line.startswith("error: ")]
        assert (len(errors), result.stdout) == (1, ""), result.stderr
        return errors[0]

    def export(self, recording="run.sqlite"):
        return self("export", recording).stdout

    def export_of_one_machine(self, scenario=PAPER):
        self.run(scenario, "--local", out="local.sqlite")
        return self.export("local.sqlite")

    def split(self, scenario):
        """Write the agents' files for ports that are free, and return their paths."""
        port = int(free_addresses(10)[0].rpartition(":")[2])
        listing = self("split", scenario, "--set", f"run.ports=[{port},{port + 9}]", "-o", "fleet")
        return [line.split()[0] for line in listing.stdout.splitlines()]

    def rows(self, recording="run.sqlite"):
        """Return {agent: {period: row}}."""
        rows = {}
        for row in csv.DictReader(io.StringIO(self.export(recording))):
            rows.setdefault(row["agent"], {})[int(row["period"])] = row
        return rows

    def states(self, recording="run.sqlite", column="x"):
        """Return an array [period, agent], for a run in which nobody came or went."""
        rows = self.rows(recording).values()
        return np.array([[float(own[k][column]) for k in range(len(own))] for own in rows]).T

    def events(self, *kinds, recording="run.sqlite"):
        with Recording(self.folder / recording) as opened:
            return [event for event in opened.events() if event.kind in kinds]

    def recorded_steps(self, recording="run.sqlite"):
        with suppress(ValueError), Recording(self.folder / recording) as opened:
            return opened.extent().stop
        return 0

    def agents(self, *arguments):
        return self.json("status", *arguments)["agents"]

    def neighbors(self):
        return {name: sorted(a["neighbors"]) for name, a in self.agents().items() if a["alive"]}

    def spread(self):
        states = [agent["state"] for agent in self.agents().values() if agent["responding"]]
        return np.ptp(states, axis=0).max()

    def processes(self, module=None):
        """Return the live processes that this test started, or those of them that run a module."""
        found = []
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                ours = process.environ().get("XDG_RUNTIME_DIR") == str(self.runtime)
                ours = ours and (module is None or process.cmdline()[-1:] == [module])
                if ours and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def litter(self):
        return [p for p in self.runtime.rglob("*") if p.name != f"lqmesh.{os.getuid()}"]


def whole(path):
    """Return a recording as one window."""
    with Recording(path) as recording:
        return recording.window(0, recording.extent().stop)


def by_id(window, values):
    """Return {id: [period, coordinate]}; an id that came back has both its lives in one."""
    columns = {}
    for column, agent in enumerate(window.agents):
        columns[agent.id] = np.fmax(columns.get(agent.id, np.nan), values[:, column])
    return columns


def assert_same_runs(one, other, scale=1):
    one, other = whole(one), whole(other)
    for name in "states", "references", "extras":
        ours, theirs = (by_id(window, getattr(window, name)) for window in (one, other))
        assert list(ours) == list(theirs)
        for agent_id in ours:
            np.testing.assert_allclose(ours[agent_id], theirs[agent_id], rtol=0, atol=1e-12 * scale)
