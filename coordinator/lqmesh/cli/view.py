"""The commands that show a run in a browser, and `--view`."""

import os
import queue
import sys
from pathlib import Path

import click

from lqmesh.cli.recordings import refuse_overwrite, run_path
from lqmesh.cli.terminal import options
from lqmesh_agent.errors import RunError

START_S = 60
control = click.option("--control", is_flag=True, help="Let the page kill, spawn and rewire.")


no_browser = click.option(
    "--no-browser", is_flag=True, help="Print the page's address, and open no browser."
)


def announce(url: str, no_browser: bool) -> None:
    options.warn(f"The page is at {url}")
    has_screen = (
        sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
    if has_screen and sys.stderr.isatty() and not no_browser:
        import webbrowser

        webbrowser.open(url)


class Viewer:
    """The page of a cluster that is being launched, in a process of its own."""

    def __init__(self, control: bool, no_browser: bool) -> None:
        import importlib.util

        from lqmesh.util.extras import require

        if importlib.util.find_spec("bokeh") is None:
            require("bokeh", "web")
        self._control, self._no_browser = control, no_browser

    def start(self, recording: str, run_dir: str | None) -> None:
        """With a `run_dir`, the page outlives this process and ends with that cluster."""
        import subprocess

        from lqmesh.hosts.connection import Inbox, LocalConnection
        from lqmesh_agent.process.spawn import python_command, start_process

        inbox: Inbox = queue.SimpleQueue()
        server = start_process(python_command("lqmesh.web.server"), subprocess.DEVNULL)
        connection = LocalConnection(server, inbox)
        connection.send("configure", path=recording, control=self._control, run_dir=run_dir)
        try:
            announce(inbox.get(timeout=START_S)[1]["url"], self._no_browser)
        except (queue.Empty, KeyError):
            raise RunError(f"the page did not start; try `lqmesh view {recording}`") from None
        if run_dir:
            connection.send("detach")
            connection.disconnect()


@click.command()
@run_path
@control
@no_browser
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any free one]")
def view(path: Path, control: bool, no_browser: bool, port: int) -> None:
    """Follow a live run in a browser, or replay a finished one. Ctrl-C ends it.

    \b
    Example:
      lqmesh view live.sqlite --control
    """
    from lqmesh.web import server

    server.serve(path, port, control, lambda url: announce(url, no_browser))


@click.command()
@run_path
@click.option("-o", "--output", type=options.PATH, help="An HTML file [default: RUN.html].")
def report(path: Path, output: Path | None) -> None:
    """Write one self-contained page: figures, events, prediction, cost and verification.

    \b
    Example:
      lqmesh report paper.sqlite -o paper.html
    """
    from lqmesh.recording.reader import Recording
    from lqmesh.util.files import replacing
    from lqmesh.views.report import report

    with Recording(path) as recording:
        output = output or path.with_suffix(".html")
        refuse_overwrite(path, output)
        with replacing(output) as draft:
            draft.write_text(report(recording), encoding="utf-8")
    options.warn(f"Wrote {output}.")


COMMANDS = [view, report]
