"""The pipe between a process and its parent."""

import pytest

from lqmesh_agent.process import pipe


@pytest.mark.parametrize("piece", [1, 3, 7, 1000])
def test_a_supervisors_messages_survive_any_cut_of_their_stream(piece):
    sent = [{"kind": "go"}, {"kind": "configure", "config": bytes(300)}, {"kind": "halt"}]
    stream, decoder = b"".join(pipe.encode(**message) for message in sent), pipe.Decoder()
    pieces = (stream[i : i + piece] for i in range(0, len(stream), piece))
    assert [message for data in pieces for message in decoder.feed(data)] == sent
