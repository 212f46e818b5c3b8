import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import ssh
from sandbox import LQMESH, Files, Sandbox, adopt_orphans, eventually, need

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
_quick_test = []


def _forbid_processes(event, arguments):
    if _quick_test and event in ("subprocess.Popen", "os.fork"):
        raise AssertionError("a test that starts a process must take the `sandbox` fixture")


def pytest_configure():
    adopt_orphans()
    # A shell starts a background job with Ctrl-C ignored, which the commands would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.addaudithook(_forbid_processes)


def pytest_itemcollected(item):
    if "sandbox" not in item.fixturenames and not item.get_closest_marker("slow"):
        item.add_marker("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    _quick_test[:] = item.iter_markers("quick")
    try:
        return (yield)
    finally:
        _quick_test.clear()


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def two_hosts(sandbox, tmp_path_factory):
    need(ssh.SSHD and shutil.which("ssh"), "ssh and sshd")
    with ssh.on_loopback(tmp_path_factory.mktemp("ssh")) as path:
        sandbox.env["PATH"] = path
        yield '[hosts.one]\n[hosts.two]\naddress = "localhost"\nbind = "127.0.0.1"\n'


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.fixture
def sandbox(tmp_path):
    """Fail a test that leaves a process or a runtime file behind."""
    with Sandbox.checked(tmp_path) as sandbox:
        yield sandbox


@pytest.fixture
def dask_worker(sandbox):
    command = {"command": [Path(LQMESH).with_name("dask")], "stderr": subprocess.DEVNULL}
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", "scheduler.json"]
    daemons = [
        sandbox.start("scheduler", "--port", 0, *common, **command),
        sandbox.start("worker", "--no-nanny", *common, **command),
    ]
    eventually((sandbox.folder / "scheduler.json").exists, 60)
    yield daemons[1]
    for daemon in daemons:
        daemon.kill()
        daemon.wait()
    for scratch in sandbox.runtime.glob("dask-scratch-space*"):
        shutil.rmtree(scratch)
