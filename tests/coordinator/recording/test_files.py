"""A recording as a file: live, read-only, or on a network file system."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

import lqmesh
from lqmesh.recording import writer
from lqmesh.util.files import is_on_network
from sandbox import CONFIGS, PAPER, eventually, need


def test_no_command_replaces_a_live_recording_and_any_may_replace_a_finished_one(sandbox):
    sandbox("simulate", PAPER, "--out", "other.sqlite")
    sandbox("up", CONFIGS / "live.toml", "--speed", 5, "--out", "run.sqlite")
    (sandbox.folder / "alias.png").symlink_to("run.sqlite")
    for command in (
        ("simulate", PAPER, "--force", "--out", "run.sqlite"),
        ("run", PAPER, "--force", "--out", "alias.png"),
        ("up", PAPER, "--force", "--out", "./run.sqlite"),
        ("observe", "--force", "--out", "run.sqlite"),
        ("init", "run.sqlite", "--force"),
        ("report", "other.sqlite", "-o", "run.sqlite-wal"),
        ("plot", "other.sqlite", "-o", "alias.png"),
    ):
        assert "is being recorded" in sandbox.refuses(*command)
    sandbox("down")
    assert sandbox.json("verify", "run.sqlite")["recording_complete"]
    sandbox("simulate", PAPER, "--force", "--out", "run.sqlite")


@pytest.mark.parametrize("kept", ["", "-wal", "-wal -shm"])
def test_a_recording_that_a_reader_left_in_wal_mode_opens_from_a_read_only_folder(sandbox, kept):
    launcher = sandbox.start("run", PAPER, "--speed", 20, "--out", "run.sqlite")
    eventually(sandbox.recorded_steps)
    shelf = sandbox.folder / "shelf"
    shelf.mkdir()
    with closing(sqlite3.connect(sandbox.folder / "run.sqlite")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM meta").fetchall()
        sandbox.finish(launcher)
        for suffix in ["", *kept.split()] if kept else ():
            shutil.copy(sandbox.folder / f"run.sqlite{suffix}", shelf)
    if not kept:
        shutil.copy(sandbox.folder / "run.sqlite", shelf)
    for path in [*shelf.iterdir(), shelf]:
        path.chmod(0o555)
    if os.geteuid() == 0:
        need(shutil.which("setpriv"), "setpriv")
        sandbox.prefix = ["setpriv", "--bounding-set=-dac_override"]
    found = sandbox.json("verify", "shelf/run.sqlite")
    shelf.chmod(0o755)
    assert found["recording_complete"]
    assert found["steps"] == sandbox.json("verify", "run.sqlite")["steps"] > 0


def test_the_file_system_is_that_of_the_nearest_mount(tmp_path):
    mounts = tmp_path / "mounts"
    mounts.write_text(
        f"/dev/a / ext4 rw\nserver:/ {tmp_path}/my\\040home nfs4 rw\n"
        f"tmpfs {tmp_path}/my\\040home/tmp tmpfs rw\n"
    )
    found = [is_on_network(tmp_path / x / "r", mounts) for x in ("", "my home/a", "my home/tmp")]
    assert found == [False, True, False]


def test_on_a_network_file_system_no_shared_memory_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "is_on_network", lambda path: True)
    writer.NewRecording(tmp_path / "run", {}).keep()
    with closing(writer.Writer(tmp_path / "run")) as open_writer:
        open_writer.set_meta(name="x")
        open_writer.commit()
        assert {path.name for path in tmp_path.iterdir()} == {"run", "run-lock"}
    assert lqmesh.simulate(lqmesh.load_scenario(PAPER), tmp_path / "other").recording_complete
