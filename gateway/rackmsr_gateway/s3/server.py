"""Serves S3 over HTTP: checks each request on the event loop, and runs its handler in a thread."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from aiohttp import web

from rackmsr import RackmsrError
from rackmsr_gateway.metrics import Metrics
from rackmsr_gateway.s3.connections import common_headers, error_document, internal_error
from rackmsr_gateway.s3.operations import multipart, table
from rackmsr_gateway.s3.operations.accounts import Account, Accounts
from rackmsr_gateway.s3.operations.call import Call, Reply
from rackmsr_gateway.s3.operations.table import Operation
from rackmsr_gateway.s3.protocol import checksums
from rackmsr_gateway.s3.protocol.body import Body
from rackmsr_gateway.s3.protocol.errors import S3Error, from_store
from rackmsr_gateway.s3.protocol.features import cors
from rackmsr_gateway.s3.protocol.forms import parts, policy
from rackmsr_gateway.s3.protocol.hosts import Hosts
from rackmsr_gateway.s3.protocol.patience import Patience
from rackmsr_gateway.s3.protocol.payload import Payload
from rackmsr_gateway.s3.protocol.places import Places
from rackmsr_gateway.s3.protocol.request import BUCKET_NAME, Request, parse_request
from rackmsr_gateway.s3.protocol.signatures import Keyring, authenticate, authenticate_form
from rackmsr_gateway.workers import Workers
from rackmsr_proto import limits
from rackmsr_proto.rpc.channels import new_request_id, request_id

log = logging.getLogger(__name__)

# Not a status that is sent. It is what logs and metrics say, as nginx's do, if the client went away.
_CLIENT_LEFT = 499
_LOGGED_CHARACTERS = 2000
# For a bucket's CORS rules. They are read before the request has a place, or has shown a signature.
_RULES_SECONDS = 10.0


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
    # The bucket, if the Host header named it and not the path.
    bucket_in_host: str = ""
    cors_headers: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Accepted:
    operation: Operation
    request: Request
    payload: Payload
    access_key: str


class S3Server:
    def __init__(
        self, accounts: Accounts, keyring: Keyring, hosts: Hosts, workers: Workers, metrics: Metrics
    ) -> None:
        self._accounts = accounts
        self._keyring = keyring
        self._hosts = hosts
        self._workers = workers
        self._places = Places(workers.limit)
        self._metrics = metrics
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
        request = parse_request(http.method, http.scheme, http.raw_path, http.headers.items(), self._hosts)
        exchange.bucket_in_host = request.bucket if request.is_virtual_hosted else ""
        if "origin" in request.headers and BUCKET_NAME.fullmatch(request.bucket):
            exchange.cors_headers = await self._cors_headers(request)
        if request.method == "OPTIONS":
            exchange.operation = "Preflight"
            cors.check_preflight(request.headers, exchange.cors_headers)
            await self._send(exchange, Reply())
            return
        if table.is_form(request):
            accepted = await self._accept_form(exchange, request)
        else:
            accepted = self._accept(exchange, request)
        async with self._places.take(exchange.patience):
            if not http.transport:
                # It may have tried again since, and this write would land on top of later ones.
                raise S3Error("RequestTimeout", "the client left before its turn")
            async with self._accounts.use(accepted.access_key) as account:
                with self._workers.admit():
                    await exchange.body.read_if_small()
                    await self._send(
                        exchange, await self._workers.run(lambda: self._perform(accepted, account))
                    )

    async def _cors_headers(self, request: Request) -> dict[str, str]:
        """Read with the gateway's own key: a preflight has none, and a page may read why it was refused."""
        try:
            async with asyncio.timeout(_RULES_SECONDS):
                settings = await asyncio.to_thread(self._accounts.own.directory.find_lately, request.bucket)
        except TimeoutError:
            raise S3Error(
                "SlowDown", f"the bucket's CORS rules did not come in {_RULES_SECONDS:.0f} s"
            ) from None
        return cors.answer(settings.cors if settings else (), request.method, request.headers)

    def _accept(self, exchange: _Exchange, unchecked: Request) -> _Accepted:
        signed = authenticate(unchecked, self._keyring, time.time())
        operation = table.route(signed.request)
        exchange.operation = operation.name
        claims = signed.request.headers
        if operation.handler is multipart.complete_multipart_upload:
            # Here alone, the checksums are those of the object and not of the body.
            claims = {
                name: value for name, value in claims.items() if not name.startswith(checksums.HEADER_PREFIX)
            }
        return _Accepted(
            operation, signed.request, Payload(claims, exchange.body, signed.chain), signed.access_key
        )

    async def _accept_form(self, exchange: _Exchange, post: Request) -> _Accepted:
        """Its fields are read before it takes a place, so that only a signed form can hold one."""
        exchange.operation = table.POST_OBJECT.name
        delimiter = parts.delimiter_of(post.headers.get("content-type", ""))
        form = parts.parse(delimiter, await exchange.body.peek(parts.FIELDS_BYTES + 1))
        fields = policy.fields_of(form, post.bucket)
        access_key = authenticate_form(fields, self._keyring)
        terms = policy.parse(fields["policy"])
        terms.check(fields, time.time())
        request = policy.as_put(post, fields)
        table.check(table.POST_OBJECT, request)
        payload = Payload(request.headers, terms.measured(form.file(exchange.body)), None)
        return _Accepted(table.POST_OBJECT, request, payload, access_key)

    def _perform(self, accepted: _Accepted, account: Account) -> Reply:
        operation, request, own = accepted.operation, accepted.request, self._accounts.own
        for name in filter(BUCKET_NAME.fullmatch, request.doubtful_buckets):
            if own.directory.find_lately(name) is not None:
                raise self._hosts.refusal(request.headers["host"])
        # Data always goes to the store as a write. Any other request may turn out to need none.
        if account is not own and operation.method not in ("GET", "HEAD") and operation.body != "data":
            account.require_write_access(request.bucket)
        if operation.body == "none":
            accepted.payload.whole(limit_bytes=0)
        return operation.handler(
            Call(request, accepted.payload, account.store, account.calls, account.directory)
        )

    async def _send(self, exchange: _Exchange, reply: Reply) -> None:
        http = exchange.http
        try:
            headers = {"Content-Length": str(len(reply.body)), **reply.headers}
            headers |= exchange.cors_headers | common_headers()
            # A Response holds its headers back until the first write, so a small answer is one packet.
            exchange.response = response = web.Response(status=reply.status, headers=headers)
            if http.body_exists and not exchange.body.ended:
                # The client may or may not send the rest, so the next request could not be told from it.
                response.force_close()
            await response.prepare(http)
            pieces: Sequence[bytes | memoryview] = [b"" if http.method == "HEAD" else reply.body]
            while pieces:
                for piece in pieces:
                    async with exchange.patience.waiting(limits.CLIENT_IDLE_SECONDS):
                        await response.write(piece)
                    exchange.sent_bytes += len(piece)
                pieces = await self._workers.run(reply.rest.read) if reply.rest else ()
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
        if exchange.bucket_in_host:
            path = f"/{exchange.bucket_in_host}{path}"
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


def _refusal(error: Exception, http: web.BaseRequest) -> S3Error:
    if isinstance(error, S3Error):
        return error
    if isinstance(error, RackmsrError):
        return from_store(error, conditional="If-Match" in http.headers or "If-None-Match" in http.headers)
    log.error("a request failed unexpectedly", exc_info=error)
    return internal_error()


def _error_reply(error: S3Error) -> Reply:
    if error.status == 304:
        return Reply(error.status, error.headers)
    return Reply(error.status, {"Content-Type": "application/xml", **error.headers}, error_document(error))


def _hang_up(http: web.BaseRequest) -> None:
    if http.transport:
        http.transport.abort()
