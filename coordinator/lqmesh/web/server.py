"""Serve the page on loopback. A launcher starts this as `python -m lqmesh.web.server`."""

import asyncio
import logging
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lqmesh.recording.reader import Recording
from lqmesh.util.extras import require
from lqmesh_agent.errors import InputError
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.pipe import take_standard_streams
from lqmesh_agent.process.run_dir import RunDir
from lqmesh_agent.process.signals import handled_signals


def serve(
    path: Path,
    port: int,
    control: bool,
    announce: Callable[[str], None],
    parent: ParentPipe | None = None,
) -> None:
    """Serve until a stop signal, or until the launcher goes."""
    require("bokeh", "web")
    Recording(path).close()
    logging.getLogger("tornado.access").disabled = True  # its lines would hold the token
    asyncio.run(_serve(path, port, control, announce, parent))


async def _serve(
    path: Path, port: int, control: bool, announce: Callable[[str], None], parent: ParentPipe | None
) -> None:
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from lqmesh.web.page import Page

    try:
        sockets = bind_sockets(port, "127.0.0.1")
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port}: {error.strerror}; choose another with --port"
        ) from None
    port, token = sockets[0].getsockname()[1], secrets.token_urlsafe(24)

    def open_page(document: Any) -> None:
        Page(document, path, control)

    # The token is the start of every path, the websocket's too. A cookie would also go to every
    # other server on this host.
    origins = [f"127.0.0.1:{port}", f"localhost:{port}"]
    application = BokehTornado({"/": open_page}, prefix=token, extra_websocket_origins=origins)
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in handled_signals():
        loop.add_signal_handler(number, stop.set)
    if parent and parent.pipe:
        descriptor = parent.pipe.fileno()

        def hear() -> None:
            if any(order["kind"] == "abandon" for order in parent.orders()):
                stop.set()
            if parent.pipe is None:
                loop.remove_reader(descriptor)

        loop.add_reader(descriptor, hear)
    announce(f"http://127.0.0.1:{port}/{token}/")
    await stop.wait()
    server.stop()


def main() -> None:
    parent = ParentPipe(take_standard_streams())
    while not (orders := parent.orders()):
        pass
    if (order := orders[0])["kind"] == "configure":
        if order["run_dir"]:
            RunDir(order["run_dir"]).register()
        serve(
            Path(order["path"]),
            0,
            order["control"],
            lambda url: parent.tell_once("url", url=url),
            parent,
        )
        os._exit(0)  # without waiting for a command that the page may have under way


if __name__ == "__main__":
    main()
