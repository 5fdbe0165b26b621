"""Serves S3 over HTTP: checks each request on the event loop, and runs its handler in a thread."""

import logging
import time
from dataclasses import dataclass

from aiohttp import web

from rackmsr import Client, RackmsrError
from rackmsr_gateway.metrics import Metrics
from rackmsr_gateway.s3.operations import multipart
from rackmsr_gateway.s3.operations.call import Call, Reply, xml_reply
from rackmsr_gateway.s3.operations.directory import Directory
from rackmsr_gateway.s3.operations.table import CHECKSUM_HEADERS, Operation, route
from rackmsr_gateway.s3.protocol.body import Body
from rackmsr_gateway.s3.protocol.errors import S3Error, from_store
from rackmsr_gateway.s3.protocol.patience import Patience
from rackmsr_gateway.s3.protocol.payload import Payload
from rackmsr_gateway.s3.protocol.places import Places
from rackmsr_gateway.s3.protocol.request import parse_request
from rackmsr_gateway.s3.protocol.signatures import Credentials, authenticate
from rackmsr_gateway.workers import Workers
from rackmsr_proto import limits
from rackmsr_proto.rpc.channels import new_request_id, request_id

log = logging.getLogger(__name__)

# Not a status that is sent. It is what logs and metrics say, as nginx's do, if the client went away.
_CLIENT_LEFT = 499
_LOGGED_CHARACTERS = 2000


@dataclass
class _Exchange:
    """One request, and what there is to record of it."""

    http: web.BaseRequest
    patience: Patience
    body: Body
    operation: str = "Unknown"
    response: web.StreamResponse | None = None
    status: int = _CLIENT_LEFT
    sent_bytes: int = 0
    problem: str = ""


class S3Server:
    def __init__(self, store: Client, credentials: Credentials, workers: Workers, metrics: Metrics) -> None:
        self._store = store
        self._credentials = credentials
        self._workers = workers
        self._places = Places(workers.limit)
        self._metrics = metrics
        self._directory = Directory(store)
        metrics.in_progress.set_function(lambda: workers.admitted)

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        request_id.set(new_request_id())
        patience = Patience(http)
        started, exchange = time.monotonic(), _Exchange(http, patience, Body(http, patience))
        try:
            await self._serve(exchange)
        except Exception as error:
            refusal = _refusal(error, http)
            exchange.problem = f"{refusal.code}: {refusal}"
            if exchange.response and exchange.response.prepared:
                # The status line has gone. Falling short of Content-Length is the only way left to say so.
                exchange.status = refusal.status
                _hang_up(http)
            else:
                await self._send(exchange, _error_reply(refusal))
        finally:
            await exchange.body.close()
            self._record(exchange, time.monotonic() - started)
        assert exchange.response is not None
        return exchange.response

    async def _serve(self, exchange: _Exchange) -> None:
        http = exchange.http
        request = parse_request(http.method, http.raw_path, http.headers.items())
        request, chain = authenticate(request, self._credentials, time.time())
        operation = route(request)
        exchange.operation = operation.name
        claims = request.headers
        if operation.handler is multipart.complete_multipart_upload:
            # Here alone, the checksums are those of the object and not of the body.
            claims = {name: value for name, value in claims.items() if name not in CHECKSUM_HEADERS}
        call = Call(request, Payload(claims, exchange.body, chain), self._store, self._directory)
        async with self._places.take(exchange.patience):
            if not http.transport:
                # It may have tried again since, and this write would land on top of later ones.
                raise S3Error("RequestTimeout", "the client left before its turn")
            with self._workers.admit():
                await exchange.body.read_if_small()
                await self._send(exchange, await self._workers.run(lambda: _perform(operation, call)))

    async def _send(self, exchange: _Exchange, reply: Reply) -> None:
        http = exchange.http
        try:
            headers = {"Content-Length": str(len(reply.body)), **reply.headers}
            headers |= {"Server": "rackmsr", "x-amz-request-id": request_id.get()}
            # A Response holds its headers back until the first write, so a small answer is one packet.
            exchange.response = response = web.Response(status=reply.status, headers=headers)
            if http.body_exists and not exchange.body.ended:
                # The client may or may not send the rest, so the next request could not be told from it.
                response.force_close()
            await response.prepare(http)
            piece: bytes | memoryview | None = b"" if http.method == "HEAD" else reply.body
            while piece is not None:
                async with exchange.patience.waiting(limits.CLIENT_IDLE_SECONDS):
                    await response.write(piece)
                exchange.sent_bytes += len(piece)
                piece = await self._workers.run(reply.rest.read) if reply.rest else None
            async with exchange.patience.waiting(limits.CLIENT_IDLE_SECONDS):
                await response.write_eof()
            exchange.status = reply.status
        except OSError:
            if exchange.patience.ended:
                exchange.problem = exchange.problem or "the client took nothing while other requests waited"
            _hang_up(http)
        finally:
            if reply.rest:
                reply.rest.close()

    def _record(self, exchange: _Exchange, seconds: float) -> None:
        self._metrics.requests.labels(exchange.operation, exchange.status).inc()
        self._metrics.seconds.labels(exchange.operation).observe(seconds)
        self._metrics.received_bytes.inc(exchange.body.received_bytes)
        self._metrics.sent_bytes.inc(exchange.sent_bytes)
        # Never the query string or a header: they hold the signature.
        path = exchange.http.raw_path.partition("?")[0]
        log.log(
            logging.WARNING if exchange.status >= 500 and exchange.status != 501 else logging.INFO,
            "%s %s %r %d in=%d out=%d %.1f ms%s",
            exchange.http.remote,
            exchange.operation,
            path[:_LOGGED_CHARACTERS],
            exchange.status,
            exchange.body.received_bytes,
            exchange.sent_bytes,
            seconds * 1000,
            exchange.problem and f" {exchange.problem[:_LOGGED_CHARACTERS]!r}",
        )


def _perform(operation: Operation, call: Call) -> Reply:
    if operation.body == "none":
        call.payload.whole(limit_bytes=0)
    return operation.handler(call)


def _refusal(error: Exception, http: web.BaseRequest) -> S3Error:
    if isinstance(error, S3Error):
        return error
    if isinstance(error, RackmsrError):
        return from_store(error, conditional="If-Match" in http.headers or "If-None-Match" in http.headers)
    log.error("a request failed unexpectedly", exc_info=error)
    return S3Error("InternalError", "the gateway failed. Its log has the cause, under this request's id")


def _error_reply(error: S3Error) -> Reply:
    if error.status == 304:
        return Reply(error.status, error.headers)
    fields = {"Code": error.code, "Message": str(error), "RequestId": request_id.get()}
    return xml_reply("Error", fields, error.headers, error.status)


def _hang_up(http: web.BaseRequest) -> None:
    if http.transport:
        http.transport.abort()
