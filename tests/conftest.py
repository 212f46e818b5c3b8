import shutil
import sys

import pytest
from hypothesis import settings

import ssh
from sandbox import Files, Sandbox, adopt_orphans, need

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
_quick_test = []


def _forbid_processes(event, arguments):
    if _quick_test and event in ("subprocess.Popen", "os.fork"):
        raise AssertionError("a test that starts a process must take the `sandbox` fixture")


def pytest_configure():
    adopt_orphans()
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
