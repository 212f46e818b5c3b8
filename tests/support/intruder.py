"""Try to read from, join and stop a test's agent: `intruder.py ADDRESS [KEY]`."""

import json
import select
import socket
import sys
from pathlib import Path

import zmq

from lqmesh_agent.messages import wire
from lqmesh_agent.transport import keys
from lqmesh_agent.transport.sockets import Dialer, make_socket

if __name__ == "__main__":
    address, key_file = sys.argv[1:]
    key = keys.Key.load(Path(key_file), *keys.ROLES) if key_file else None
    own = socket.create_server((socket.gethostbyname("laptop"), 7002))
    with zmq.Context() as context, make_socket(context, zmq.XSUB) as client:
        Dialer(client, key).dial(address)
        hello = wire.Hello("", "intruder", 1, "tcp://laptop:7002", 0.1, 5.0, 1, 1)
        client.send(b"\x01" + wire.SAMPLE_TOPIC)
        client.send(b"\x01" + wire.encode(wire.HELLO_TOPIC, hello))
        client.send(wire.encode(wire.COMMAND_TOPIC, wire.Command(b"t", "halt", None)))
        dialled = bool(select.select([own], [], [], 1.0)[0])
        print(json.dumps({"reads": bool(client.poll(0)), "dialled": dialled}))
