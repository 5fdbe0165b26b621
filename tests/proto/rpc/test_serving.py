import asyncio
import socket
from contextlib import asynccontextmanager

import pytest

from rackmsr_proto import limits
from rackmsr_proto.frames import pack
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.grpc_network import GrpcNetwork
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import start_server
from rackmsr_proto.v1.node_pb2 import ReadReply, ReadRequest
from rackmsr_proto.v1.peer_pb2 import Endpoint
from rackmsr_proto.v1.settings_pb2 import Settings

PATIENCE_SECONDS = 0.5


@pytest.fixture
def serving(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_IDLE_SECONDS", PATIENCE_SECONDS)
    (tmp_path / "token").write_text("secret")

    @asynccontextmanager
    async def serve(read):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        settings = Settings(name="node", listen=address, cluster_token_file=str(tmp_path / "token"))
        server = await start_server(settings, {methods.READ: read})
        peers = Peers(GrpcNetwork(settings, asyncio.create_task), asyncio.create_task)
        try:
            yield peers.get(Endpoint(name="node", address=address))
        finally:
            await peers.close()
            await server.stop(None)

    return serve


def test_a_caller_that_takes_nothing_is_dropped(serving):
    async def scenario():
        closed = asyncio.Event()

        async def read(_):
            try:
                for _ in range(100):
                    yield pack(ReadReply(), [bytes(limits.PIECE_BYTES)])
            finally:
                closed.set()

        async with serving(read) as peer:
            call = peer.open(methods.READ, ReadRequest())
            await call.read()
            await asyncio.wait_for(closed.wait(), 60)

    asyncio.run(scenario())


def test_a_handler_that_is_slow_to_reply_is_not_held_against_the_caller(serving):
    async def read(_):
        for number in range(2):
            yield pack(ReadReply(read_bytes=number))
            await asyncio.sleep(1.5 * PATIENCE_SECONDS)

    async def scenario():
        async with serving(read) as peer:
            return [frame.fields.read_bytes async for frame in peer.stream(methods.READ, ReadRequest())]

    assert asyncio.run(scenario()) == [0, 1]
