"""A driver for a robot behind a TCP socket, and a mock of that robot.

The robot takes one line for each command: `read`, `drive VX VY` or `stop`. Run this file to serve
one, or give the driver no port and it starts its own.
"""

import argparse
import math
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence


class Robot:
    def __init__(self, port: int | None = None, noise: float = 0.0) -> None:
        if port is None:
            command = [sys.executable, __file__, "--noise", str(noise)]
            self._mock = subprocess.Popen(command, stdout=subprocess.PIPE)
            assert self._mock.stdout
            port = int(self._mock.stdout.readline())
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self._socket.makefile()

    def read(self) -> list[float]:
        self._socket.sendall(b"read\n")
        return [float(word) for word in self._replies.readline().split()]

    def apply(self, u: Sequence[float]) -> None:
        self._socket.sendall(f"drive {u[0]} {u[1]}\n".encode())

    def stop(self) -> None:
        self._socket.sendall(b"stop\n")


def serve(noise: float) -> None:
    """Be the robot for one client. SIGUSR1 breaks its sensor."""
    bias = [0.0]
    signal.signal(signal.SIGUSR1, lambda *_: bias.append(math.nan))
    server = socket.create_server(("127.0.0.1", 0))
    print(server.getsockname()[1], flush=True)
    server.settimeout(60)
    client = server.accept()[0]
    position, velocity, moved_s = [3.0, -1.0], [0.0, 0.0], time.monotonic()
    for line in client.makefile():
        now_s, (command, *values) = time.monotonic(), line.split()
        position = [x + v * (now_s - moved_s) for x, v in zip(position, velocity, strict=True)]
        moved_s = now_s
        if command == "read":
            x, y = (random.gauss(coordinate + bias[-1], noise) for coordinate in position)
            client.sendall(f"{x} {y}\n".encode())
        elif command == "drive":
            velocity = [float(value) for value in values]
        else:
            print("stopped at", *position, flush=True)
            return


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.0)
    serve(parser.parse_args().noise)
