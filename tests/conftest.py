import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

from sandbox import Files, Sandbox, adopt_orphans, eventually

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


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.fixture
def sandbox(tmp_path):
    """Fail a test that leaves a process or a runtime file behind."""
    sandbox = Sandbox(tmp_path, Path(tempfile.mkdtemp(prefix="test-")))
    try:
        yield sandbox
        with suppress(AssertionError):
            eventually(lambda: not sandbox.processes(), 10)
        assert [process.cmdline() for process in sandbox.processes()] == []
        assert sandbox.litter() == []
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
