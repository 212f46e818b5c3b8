"""A supervisor or an observer, as the process that started it sees it."""

import queue
import subprocess
import threading
from collections import deque
from contextlib import suppress
from time import monotonic
from typing import Any

from lqmesh_agent.log import printable
from lqmesh_agent.process import pipe
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.process.spawn import start_process

Inbox = queue.SimpleQueue[tuple["Connection", Message]]
FLUSH_S = 30.0
MAX_PREAMBLE_BYTES = 1 << 16


class Connection:
    """Puts each message from the process into `inbox`, and a last one of kind "gone"."""

    def __init__(self, inbox: Inbox) -> None:
        self.gone = False
        self.heard_s = 0.0
        self._inbox = inbox
        self._outgoing: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write_all, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read_all, daemon=True).start()

    def send(self, kind: str, **fields: Any) -> None:
        """Queue a message. A thread writes it, so that a stalled host never blocks the caller."""
        self._outgoing.put(pipe.encode(kind, **fields))

    def release(self) -> None:
        """Close the pipe, which ends the process unless it has been detached."""
        self._outgoing.put(None)

    def close(self, grace_s: float) -> None:
        self.release()

    def disconnect(self) -> None:
        """Let go of a process that has been detached, once all that was sent to it has left."""
        self.release()
        self._writer.join(FLUSH_S)

    def exit_reason(self) -> str:
        return ""

    def _read(self) -> bytes | None:
        raise NotImplementedError

    def _write(self, data: bytes | None) -> None:
        raise NotImplementedError

    def _write_all(self) -> None:
        while True:
            batch = [self._outgoing.get()]
            while batch[-1] is not None and not self._outgoing.empty():
                batch.append(self._outgoing.get())
            self._write(b"".join(filter(None, batch)))
            if batch[-1] is None:
                self._write(None)
                return

    def _read_all(self) -> None:
        decoder, preamble = pipe.Decoder(), bytearray()
        greeted = False
        try:
            while (data := self._read()) is not None:
                self.heard_s = monotonic() if data else self.heard_s
                if not greeted:  # a login shell may print whatever it likes first
                    preamble = preamble[-MAX_PREAMBLE_BYTES:] + data
                    _, greeting, rest = preamble.partition(pipe.GREETING)
                    greeted, data = bool(greeting), bytes(rest)
                for message in decoder.feed(data):
                    self._inbox.put((self, message))
        finally:
            self.gone = True
            self.release()
            self._inbox.put((self, {"kind": "gone"}))


class LocalConnection(Connection):
    def __init__(self, process: subprocess.Popen[bytes], inbox: Inbox) -> None:
        self._process = process
        self.pid = self._process.pid
        super().__init__(inbox)

    @property
    def was_killed(self) -> bool:
        return (self._process.returncode or 0) < 0

    def close(self, grace_s: float) -> None:
        self.release()
        try:
            self._process.wait(grace_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _read(self) -> bytes | None:
        stdout: Any = self._process.stdout
        if data := stdout.read1():
            return bytes(data)
        stdout.close()
        self._process.wait()
        return None

    def _write(self, data: bytes | None) -> None:
        stdin = self._process.stdin
        assert stdin
        with suppress(OSError):
            if data is None:
                stdin.close()
            else:
                stdin.write(data)
                stdin.flush()


class SshConnection(LocalConnection):
    _CAUSES = (
        (
            255,
            "Permission denied (",
            "the login was refused; make `ssh` work there without a prompt",
        ),
        (
            255,
            "Host key verification",
            "its host key is unknown or has changed; log in once with `ssh`",
        ),
        (255, "ssh: ", "it is unreachable"),
        (255, "", "the SSH connection failed"),
        (127, "", "its Python was not found; set `python`"),
        (126, "", "its Python cannot be run; set `python`"),
        (2, "", "its Python is older than 3.11; set `python`"),
        (
            1,
            "No module named 'lqmesh",
            "lqmesh is not installed for its Python; install it, or set `python`",
        ),
        (1, "No module named", "its Python lacks a package; install it, or set `python`"),
    )
    """The exit status, and a text in the last line. Earlier lines may be a banner's or a shell's."""

    def __init__(self, command: list[str], inbox: Inbox) -> None:
        super().__init__(start_process(command, subprocess.PIPE), inbox)
        self._complaints: deque[str] = deque(maxlen=20)
        self._collector = threading.Thread(target=self._collect, daemon=True)
        self._collector.start()

    def disconnect(self) -> None:
        self.close(grace_s=0)  # the SSH session would last as long as the supervisor

    def exit_reason(self) -> str:
        self._collector.join(1)
        line = next(filter(None, reversed(self._complaints)), "")
        for status, sign, cause in self._CAUSES:
            if status == self._process.returncode and sign in line:
                return f"{cause} ({line})" if line else cause
        return (
            f"its supervisor failed ({line})"
            if self._process.returncode == 1
            else "its supervisor ended"
        )

    def _collect(self) -> None:
        assert self._process.stderr
        with self._process.stderr as lines:
            for line in lines:
                self._complaints.append(printable(line.decode(errors="replace").strip())[:300])
