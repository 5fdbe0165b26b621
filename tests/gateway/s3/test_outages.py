"""The gateway while parts of the cluster, or the gateway itself, stop."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from tests.gateway.support import MIB, Gateway, read_answer, refused
from tests.harness import TINY, wait_until

PROCESS_SECONDS = 60


def test_memory_does_not_grow_with_the_object(gateway, bucket):
    process, piece, count = psutil.Process(gateway.cluster.pid("gateway")), os.urandom(MIB), 200
    before = peak = process.memory_info().rss
    with gateway.begin("PUT", f"/{bucket}/k", {"Content-Length": str(count * MIB)}) as connection:
        for _ in range(count):
            connection.sendall(piece)
            peak = max(peak, process.memory_info().rss)
        assert read_answer(connection).status == 200
    body = gateway.s3.get_object(Bucket=bucket, Key="k")["Body"]
    # This reader stands still for as long as the store takes to send the whole object to another.
    with gateway.store.read(f"{bucket}/k") as reader:
        assert sum(map(len, reader)) == count * MIB
    for _ in range(count):
        peak = max(peak, process.memory_info().rss)
        assert body.read(MIB) == piece
    assert peak - before < count * MIB / 3


def test_a_get_that_fails_midway_is_cut_short_and_later_requests_get_503(start_cluster):
    gateway = Gateway(start_cluster(**TINY, gateway=True))
    gateway.store.put("b/k", bytes(64 * MIB))
    with gateway.begin("GET", "/b/k") as connection:
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
        # The gateway may be reading from the nodes themselves.
        for name in (store := ["coordinator0", *gateway.cluster.nodes]):
            gateway.cluster.fault("kill", name)
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            read_answer(connection)
    with refused("ServiceUnavailable", "does not answer"):
        gateway.s3_once.put_object(Bucket="b", Key="new", Body=bytes(3 * MIB))
    for name in reversed(store):
        gateway.cluster.fault("restore", name)
    wait_until(lambda: gateway.signed("HEAD", "/b/k").status == 200)
    assert gateway.keys("b") == ["k"]


def test_sigterm_during_a_put_stops_cleanly_and_stores_nothing(gateway, bucket):
    with gateway.begin("PUT", f"/{bucket}/k", {"Content-Length": str(64 * MIB)}) as connection:
        connection.sendall(bytes(32 * MIB))
        os.kill(gateway.cluster.pid("gateway"), signal.SIGTERM)
        wait_until(lambda: gateway.cluster.pid("gateway") is None)
    assert gateway.cluster.log("gateway").endswith("stopped\n")
    gateway.cluster.up()
    assert gateway.keys(bucket) == []


@pytest.fixture
def settings(tmp_path):
    """The coordinator's address is a port that this test holds, and on which nothing listens."""
    (tmp_path / "token").write_text("token")
    (tmp_path / "s3.json").write_text('{"access_key": "a", "secret_key": "s"}')
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield {
            "name": "gateway",
            "s3_listen": "127.0.0.1:0",
            "dashboard_listen": "127.0.0.1:0",
            "coordinators": [f"127.0.0.1:{held.getsockname()[1]}"],
            "client_token_file": str(tmp_path / "token"),
            "s3_credentials_file": str(tmp_path / "s3.json"),
        }


def launch(settings):
    environment = os.environ | {"RACKMSR_SETTINGS": json.dumps(settings)}
    command = [sys.executable, "-m", "rackmsr_gateway", "gateway"]
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def finish(process):
    try:
        return process.communicate(timeout=PROCESS_SECONDS)[1]
    finally:
        process.kill()


def test_it_starts_without_a_coordinator(settings):
    process = launch(settings)
    started = process.stderr.readline()
    process.terminate()
    finish(process)
    assert ("S3 is on" in started, process.returncode) == (True, 0)


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        (lambda _: {"s3_listen": "0.0.0.0:0"}, "beyond loopback"),
        (lambda s: {"s3_listen": s["coordinators"][0]}, "Address already in use"),
        (lambda _: {"dashboard_listen": "9001"}, "HOST:PORT"),
        (lambda _: {"insecure": "no"}, "insecure must be a bool"),
        (lambda _: {"s3_listn": ""}, "s3_listn"),
        (lambda s: {"s3_credentials_file": s["client_token_file"]}, "is not JSON"),
        (lambda s: {"ca_file": s["client_token_file"]}, "TLS needs all"),
        (
            lambda s: dict.fromkeys(("ca_file", "certificate_file", "key_file"), s["client_token_file"]),
            "certificate",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_keeps_it_from_starting_is_one_line(settings, change, saying):
    process = launch(settings | change(settings))
    [line] = finish(process).splitlines()
    assert (process.returncode, saying in line) == (1, True), line
