"""Ctrl-C, closed pipes and full devices."""

import os
import signal
import sys

import pytest

from sandbox import CONFIGS, PAPER, eventually, need


@pytest.fixture
def full():
    need(os.path.exists("/dev/full"), "/dev/full")
    with open("/dev/full", "w") as device:
        yield device


@pytest.mark.parametrize(
    "module", ["click", "lqmesh.cli.terminal.printing", "pydantic", "numpy", "zmq"]
)
def test_ctrl_c_during_any_import_gives_no_traceback(sandbox, module):
    script = f"""
import os, sys
from lqmesh.__main__ import main
sys.addaudithook(lambda event, about: event == "import" and about[0] == {module!r} and os.kill(os.getpid(), 2))
main()
"""
    assert sandbox("-c", script, "run", PAPER, command=[sys.executable], status=130).stderr == ""


def test_output_that_is_lost_to_a_full_device_fails_with_one_line(sandbox, full):
    for command in (
        ("run", PAPER, "--out", "run.sqlite"),
        ("simulate", PAPER, "--json"),
        ("analyze", PAPER),
        ("export", "run.sqlite"),
        ("verify", "run.sqlite"),
        ("schema",),
        ("--help",),
    ):
        assert "error: No space left" in sandbox(*command, stdout=full, status=1).stderr


@pytest.mark.parametrize("broken", ["pipe", "device"])
def test_a_notice_that_cannot_be_written_does_not_end_the_run(sandbox, full, broken):
    read, write = os.pipe()
    os.close(read)
    scenario = CONFIGS / "plug-and-play.toml"
    stderr = full if broken == "device" else write
    launcher = sandbox.start("run", scenario, "--speed", 30, "--out", "run.sqlite", stderr=stderr)
    os.close(write)
    assert "300 periods" in launcher.communicate()[0]
    assert launcher.returncode == 0


def test_a_closed_pipe_ends_an_export_quietly(sandbox):
    sandbox("simulate", PAPER, "--out", "run.sqlite")
    export = sandbox.start("export", "run.sqlite")
    export.stdout.close()
    assert (export.stderr.read(), export.wait() > 0) == ("", True)


def test_endless_lockstep_warns_of_its_disk_use(sandbox):
    assert "GB a day" in sandbox("up", CONFIGS / "live.toml", "--speed", "max").stderr
    sandbox("down")
    launcher = sandbox.start("run", CONFIGS / "live.toml", "--speed", "max", "--out", "run.sqlite")
    eventually(sandbox.recorded_steps)
    launcher.send_signal(signal.SIGINT)
    assert "GB a day" in sandbox.finish(launcher).stderr
