"""`python -m rackmsr_gateway NAME`: serve in the foreground until SIGTERM or SIGINT."""

import asyncio
import logging
import os
import signal
import ssl
import sys
from contextlib import AsyncExitStack
from typing import Any

from aiohttp import web

from rackmsr import Client, InvalidArgument, RackmsrError
from rackmsr_gateway.dashboard.server import Dashboard
from rackmsr_gateway.metrics import Metrics
from rackmsr_gateway.s3.connections import Connections
from rackmsr_gateway.s3.operations.accounts import Accounts
from rackmsr_gateway.s3.protocol.hosts import Hosts
from rackmsr_gateway.s3.protocol.signatures import Keyring
from rackmsr_gateway.s3.server import S3Server
from rackmsr_gateway.settings import (
    VARIABLE,
    Settings,
    listen_address,
    parse_settings,
    read_s3_credentials,
    tls_context,
)
from rackmsr_gateway.workers import Workers
from rackmsr_proto import limits
from rackmsr_proto.rpc.channels import read_token
from rackmsr_proto.runtime.logs import start_logging
from rackmsr_proto.runtime.tuning import tune

log = logging.getLogger("rackmsr_gateway")

# More would only be refused by the coordinator.
_S3_REQUESTS = limits.CONCURRENT_STREAMS
_DASHBOARD_REQUESTS = 32
# Requests in progress get this long to finish after a signal, and as long again to be cancelled.
_GRACE_SECONDS = 2.0
# Also how long a new connection may take to send its headers.
_IDLE_CONNECTION_SECONDS = 75.0
# A prefix and a marker of the longest kind, percent-encoded, beside a signature.
_LINE_BYTES = 16 << 10
# The socket is not read while twice this much of a body waits.
_READ_BUFFER_BYTES = 512 << 10
_HTTP_OPTIONS: dict[str, Any] = {
    # It would print query strings, which hold signatures and tokens.
    "access_log": None,
    # A body with Content-Encoding: gzip is stored as it is.
    "auto_decompress": False,
    "keepalive_timeout": _IDLE_CONNECTION_SECONDS,
    "max_line_size": _LINE_BYTES,
    "max_field_size": _LINE_BYTES,
    "read_bufsize": _READ_BUFFER_BYTES,
}


async def _serve(settings: Settings, tls: ssl.SSLContext | None) -> None:
    s3_address = listen_address(settings.s3_listen, settings)
    dashboard_address = listen_address(settings.dashboard_listen, settings)
    token = read_token(settings.client_token_file)
    keyring = Keyring(read_s3_credentials(settings.s3_credentials_file), token)
    hosts = Hosts(settings.s3_domain.lower(), [name.lower() for name in settings.host_names])

    def connect(token: str) -> Client:
        return Client(settings.coordinators, token=token, ca_file=settings.ca_file)

    client = await asyncio.to_thread(connect, token)
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
        s3_workers, dashboard_workers = Workers(_S3_REQUESTS), Workers(_DASHBOARD_REQUESTS)
        stack.push_async_callback(s3_workers.close)
        stack.push_async_callback(dashboard_workers.close)
        # Closed before the workers, which ends any call that one of them still waits for.
        store = stack.enter_context(client)
        accounts = Accounts(store, keyring, connect)
        stack.callback(accounts.close)
        metrics = Metrics()
        s3 = S3Server(accounts, keyring, hosts, s3_workers, metrics)
        dashboard = Dashboard(store, token, dashboard_workers, metrics)
        await _listen(stack, web.Server(dashboard.handle, **_HTTP_OPTIONS), dashboard_address, tls)
        await _listen(stack, Connections(s3.handle, **_HTTP_OPTIONS), s3_address, tls)
        log.info("S3 is on %s and the dashboard on %s", settings.s3_listen, settings.dashboard_listen)
        await stop.wait()
    log.info("stopped")


async def _listen(
    stack: AsyncExitStack, server: web.Server, address: tuple[str, int], tls: ssl.SSLContext | None
) -> None:
    runner = web.ServerRunner(server, shutdown_timeout=_GRACE_SECONDS)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    host, port = address
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls).start()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InvalidArgument(f"cannot listen on {host}:{port}: {reason}") from None


def _without_request_text(record: logging.LogRecord) -> bool:
    """aiohttp's account of a malformed request quotes it, credentials and all. Keep only the kind."""
    if record.exc_info and record.exc_info[0]:
        record.msg, record.args = f"{record.getMessage()}: {record.exc_info[0].__name__}", None
        record.exc_info = None
    return True


def main() -> int:
    if len(sys.argv) != 2:
        print(f"usage: python -m rackmsr_gateway NAME, with JSON settings in {VARIABLE}", file=sys.stderr)
        return 2
    tune()
    start_logging(sys.argv[1])
    logging.getLogger("aiohttp.server").addFilter(_without_request_text)
    try:
        if VARIABLE not in os.environ:
            raise InvalidArgument(f"{VARIABLE} is not set. `rackmsr serve gateway` sets it")
        settings = parse_settings(os.environ[VARIABLE])
        asyncio.run(_serve(settings, tls_context(settings)))
    except RackmsrError as error:
        print(f"{sys.argv[1]} cannot start: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
