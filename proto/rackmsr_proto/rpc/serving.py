"""A gRPC server for a table of handlers: credentials, errors, health and reflection."""

import asyncio
import hmac
import ipaddress
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from typing import Any, NoReturn

import grpc
from google.protobuf.message import DecodeError, Message
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from rackmsr_proto import access, limits
from rackmsr_proto.errors import InvalidArgument, RackmsrError, Unauthenticated, Unreachable, to_status
from rackmsr_proto.rpc import channels, tls
from rackmsr_proto.rpc.methods import Method, serialize
from rackmsr_proto.v1.settings_pb2 import Settings

log = logging.getLogger(__name__)

# A handler takes the request, or an async iterator of them, and returns the reply or yields replies.
Handlers = Mapping[Method[Any, Any], Callable[[Any], Any]]
Context = grpc.aio.ServicerContext[Any, Any]


async def start_server(settings: Settings, handlers: Handlers) -> grpc.aio.Server:
    server = grpc.aio.server(interceptors=[_Gate(settings)], options=channels.SERVER_OPTIONS)
    services = sorted({method.service for method in handlers})
    checker = health.aio.HealthServicer()
    for service in services:
        table = {
            method.name: getattr(grpc, f"{method.shape}_rpc_method_handler")(behaviour(method, handler))
            for method, handler in handlers.items()
            if method.service == service
        }
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, table)])
        await checker.set(service, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    reflection.enable_server_reflection([*services, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    _bind(server, settings)
    await server.start()
    return server


def check_exposure(settings: Settings) -> None:
    host = settings.listen.rpartition(":")[0].strip("[]")
    try:
        loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        loopback = host == "localhost"
    if not (loopback or settings.ca_file or settings.insecure):
        raise InvalidArgument(
            f"{settings.listen} is beyond loopback and TLS is off. Use --tls, or --insecure if it is private"
        )


def _bind(server: grpc.aio.Server, settings: Settings) -> None:
    try:
        if not (certificates := tls.of_role(settings)):
            server.add_insecure_port(settings.listen)
            return
        # Clients have a token but no certificate, and they talk to coordinators only.
        mutual = not settings.HasField("coordinator")
        server.add_secure_port(settings.listen, certificates.server_credentials(mutual=mutual))
    except RuntimeError:
        causes = "the port is taken or the address is not this host's"
        raise RackmsrError(f"cannot listen on {settings.listen}: {causes}") from None


class _Gate(grpc.aio.ServerInterceptor):
    """Stands before every RPC, health and reflection included."""

    def __init__(self, settings: Settings) -> None:
        self._name = settings.name
        files = filter(None, (settings.cluster_token_file, settings.coordinator.client_token_file))
        self._accepted = [channels.bearer(channels.read_token(file)).encode() for file in files]
        file = settings.coordinator.client_token_file
        self._client_token = file and channels.read_token(file)

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        headers: dict[str, Any] = dict(details.invocation_metadata or ())
        offered = headers.get(channels.AUTHORIZATION, "").encode(errors="replace")
        channels.credential.set(token := offered.decode().removeprefix(channels.bearer("")))
        if not any(hmac.compare_digest(offered, accepted) for accepted in self._accepted) and not (
            # The coordinator's own handlers see to what a scoped key may do, and whether it still exists.
            self._client_token
            and details.method.startswith("/rackmsr.")
            and access.bearer_of(self._client_token, token)
        ):
            problem = "is not one that it accepts" if offered else "is missing"
            return _refusal(Unauthenticated(f"the server refused the call: the credential {problem}"))
        if (addressee := headers.get(channels.ADDRESSEE, self._name)) != self._name:
            return _refusal(Unreachable(f"the address of {addressee} now belongs to {self._name}"))
        # gRPC runs the handler in this task, so the id reaches its log lines and its calls.
        channels.adopt_request_id(headers.get(channels.REQUEST_ID, ""))
        return await continuation(details)


def _refusal(error: RackmsrError) -> Any:
    async def refuse(_: object, context: Context) -> None:
        await _abort(context, error)

    return grpc.stream_stream_rpc_method_handler(refuse)


async def _abort(context: Context, error: RackmsrError) -> NoReturn:
    code, detail, trailers = to_status(error)
    metadata: Sequence[Any] = trailers
    await context.abort(code, detail, metadata)


def behaviour(
    method: Method[Any, Any], handler: Callable[[Any], Any]
) -> Callable[[Any, Context], Awaitable[bytes | None]]:
    """Serves one call, from bytes to bytes. Of its context it uses only `write` and `abort`."""

    def parse(raw: bytes) -> Any:
        try:
            return method.parse_request(raw)
        except DecodeError as error:
            raise InvalidArgument(f"malformed {method.name} request: {error}") from None

    async def parse_each(stream: AsyncIterator[bytes]) -> AsyncIterator[Any]:
        async for raw in stream:
            yield parse(raw)

    async def behave(incoming: Any, context: Context) -> bytes | None:
        try:
            request = parse_each(incoming) if method.request_streams else parse(incoming)
            if not method.reply_streams:
                return serialize(await handler(request))
            async with aclosing(handler(request)) as replies:
                await _deliver(context, replies)
        except RackmsrError as error:
            log.debug("%s: %s", method.name, error)
            await _abort(context, error)
        except Exception as error:
            log.exception("%s failed", method.name)
            where = f"see request {channels.request_id.get()} in the log"
            await _abort(context, RackmsrError(f"internal error ({type(error).__name__}); {where}"))
        return None

    return behave


async def _deliver(context: Context, replies: AsyncIterator[Message | bytes]) -> None:
    """Ends early if the caller has gone. One timer serves the whole call, which may have many replies."""
    loop, patience = asyncio.get_running_loop(), limits.CLIENT_IDLE_SECONDS
    writing_since: float | None = None
    timer: asyncio.TimerHandle

    def look() -> None:
        nonlocal timer
        waited = 0.0 if writing_since is None else loop.time() - writing_since
        if waited >= patience:
            stall.reschedule(0)
        else:
            timer = loop.call_later(patience - waited, look)

    timer = loop.call_later(patience, look)
    try:
        async with asyncio.timeout(None) as stall:
            async for reply in replies:
                writing_since = loop.time()
                try:
                    await context.write(serialize(reply))
                except grpc.aio.InternalError:
                    return
                writing_since = None
    except TimeoutError:
        if not stall.expired():
            raise
        raise Unreachable(f"the caller took nothing for {patience:.0f} s") from None
    finally:
        timer.cancel()
