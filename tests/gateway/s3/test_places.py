"""The gateway with more clients than places."""

import asyncio
import http.client
import re
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from aiohttp.test_utils import make_mocked_request

from rackmsr_gateway.s3.protocol import places
from rackmsr_gateway.s3.protocol.patience import Patience
from rackmsr_proto import limits
from tests.gateway.support import MIB, read_answer, refused
from tests.support import content

PLACES = limits.CONCURRENT_STREAMS
# With nobody queued, as docs/s3.md has it.
BYTES_PER_PLACE = 8 * MIB
DATA = content(24 * MIB)
ASKING = {"Content-Length": "1", "Expect": "100-continue"}


def check_new_requests_and_memory(gateway, bucket):
    gateway.s3_once.put_object(Bucket=bucket, Key="new", Body=DATA[: 3 * MIB])
    assert gateway.s3_once.get_object(Bucket=bucket, Key="new")["Body"].read() == DATA[: 3 * MIB]
    status = Path(f"/proc/{gateway.cluster.pid('gateway')}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10 < PLACES * BYTES_PER_PLACE


def test_stalled_readers_give_way_and_a_slow_one_does_not(gateway, bucket):
    def read_slowly():
        answer, taken = http.client.HTTPResponse(connection), b""
        answer.begin()
        while not hurry.wait(0.2):
            taken += answer.read(32 << 10)
        return taken + answer.read()

    gateway.store.put(f"{bucket}/k", DATA)
    hurry, connection = threading.Event(), gateway.begin("GET", f"/{bucket}/k")
    # So that its kernel tells the gateway's of each little that it takes.
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    with connection, ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        stack.callback(hurry.set)
        slow = pool.submit(read_slowly)
        for _ in range(PLACES - 1):
            stalled = stack.enter_context(gateway.begin("GET", f"/{bucket}/k"))
            assert stalled.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
        # Enough to want every place.
        for _ in range(PLACES):
            stack.enter_context(gateway.begin("HEAD", f"/{bucket}/k"))
        check_new_requests_and_memory(gateway, bucket)
    assert slow.result() == DATA


def test_stalled_writers_give_way_and_store_nothing(gateway, bucket):
    with ExitStack() as stack:
        stalled = []
        for _ in range(PLACES):
            headers = {"Content-Length": str(len(DATA)), "Expect": "100-continue"}
            stalled.append(stack.enter_context(gateway.begin("PUT", f"/{bucket}/k", headers)))
            assert b"Continue" in stalled[-1].recv(100)
            stalled[-1].sendall(DATA[: 3 * MIB + MIB // 2])
        check_new_requests_and_memory(gateway, bucket)
        [ended] = select.select(stalled, [], [], 0)[0]
        assert read_answer(ended).code == "RequestTimeout"
    assert gateway.keys(bucket) == ["new"]


def test_a_burst_queues_and_a_request_whose_client_left_is_dropped(gateway, bucket):
    gateway.store.put(f"{bucket}/kept", b"")
    with ExitStack() as stack:
        served = [stack.enter_context(gateway.begin("PUT", f"/{bucket}/a", ASKING)) for _ in range(PLACES)]
        assert all(b"Continue" in connection.recv(100) for connection in served)
        gateway.begin("DELETE", f"/{bucket}/kept").close()
        queued = [
            stack.enter_context(gateway.begin("PUT", f"/{bucket}/b", {"Content-Length": "1"}))
            for _ in range(PLACES)
        ]
        for connection in queued + served:
            connection.sendall(b"x")
        assert {read_answer(connection).status for connection in queued} == {200}
    assert gateway.keys(bucket) == ["a", "b", "kept"]


@pytest.mark.parametrize(
    ("bound", "saying"), [("QUEUED_REQUESTS", "waiting"), ("_QUEUE_SECONDS", "no place")]
)
def test_the_queue_is_bounded(monkeypatch, bound, saying):
    async def crowd():
        one = places.Places(1)
        first, second = (Patience(make_mocked_request("GET", "/")) for _ in range(2))
        async with one.take(first):
            with refused("SlowDown", saying):
                async with one.take(second):
                    pass
        async with one.take(second):
            pass

    monkeypatch.setattr(places, bound, 0)
    asyncio.run(crowd())
