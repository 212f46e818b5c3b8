"""The floor: a pyzmq ring over ipc with no checks, no recording and no handling of faults.

With `--hinted`, its processes take the same hints to the scheduler as lqmesh's agents do.
"""

import time

BEGAN_S = time.monotonic()

import os  # noqa: E402
import struct  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
from functools import partial  # noqa: E402
from itertools import islice  # noqa: E402

import msgpack  # noqa: E402
import zmq  # noqa: E402

import work  # noqa: E402
from lqmesh_agent.process.scheduling import adopting_orphans, core_shares, fork_each  # noqa: E402

RESULT = struct.Struct("qd")


def agent(i: int, size: int, periods: int, folder: str, gates: list[int], results: int) -> None:
    context = zmq.Context()
    publisher, subscriber = context.socket(zmq.XPUB), context.socket(zmq.SUB)
    publisher.xpub_verbose = 1
    publisher.bind(f"ipc://{folder}/{i}")
    subscriber.reconnect_ivl = 10
    subscriber.subscribe(b"")
    for j in i - 1, i + 1:
        subscriber.connect(f"ipc://{folder}/{j % size}")
    for _ in range(2):
        publisher.recv()
    os.write(results, RESULT.pack(i, 0))
    os.read(gates[0], 1)
    x, decay = work.first_state(i), work.decay(periods)
    early: list[float] = []
    for k in range(periods):
        publisher.send(msgpack.packb((k, x)))
        samples, early = early, []
        while len(samples) < 2:
            period, value = msgpack.unpackb(subscriber.recv())
            (samples if period == k else early).append(value)
        average = (x + samples[0] + samples[1]) / 3
        x = average + decay * (x - average)
    os.write(results, RESULT.pack(i, x))
    os.read(gates[1], 1)


def main() -> None:
    size, periods = work.arguments()
    (reports, results), start, end = os.pipe(), os.pipe(), os.pipe()
    with tempfile.TemporaryDirectory() as folder, open(reports, "rb") as stream:

        def become_agent(i: int) -> None:
            os.close(start[1])
            os.close(end[1])
            agent(i, size, periods, folder, [start[0], end[0]], results)
            os._exit(0)

        children = (partial(become_agent, i) for i in range(size))
        with adopting_orphans():
            shares = {
                pid: share
                for share in core_shares(size, lockstep="--hinted" in sys.argv)
                for pid in share.fork(list(islice(children, share.agents)))
            }
        list(fork_each(children))
        stream.read(size * RESULT.size)
        for pid, share in shares.items():
            share.pin(pid)
        origin_s = time.monotonic()  # first, since the agents that wake take the cores at once
        os.close(start[1])
        final = sorted(RESULT.iter_unpack(stream.read(size * RESULT.size)))
        run_s = time.monotonic() - origin_s
        os.close(end[1])
        for _ in range(size):
            os.wait()
    work.report([x for _, x in final], origin_s - BEGAN_S, run_s)


if __name__ == "__main__":
    main()
