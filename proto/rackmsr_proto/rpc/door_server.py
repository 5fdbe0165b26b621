"""A node's second server, for clients with a grant.

On one port gRPC either demands a certificate or never asks for one. So the node's own services keep theirs,
and this one has nothing behind it but Fetch, which checks the grant that is its request.
"""

from collections.abc import Callable
from typing import Any

import grpc

from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.rpc import channels, methods, tls
from rackmsr_proto.rpc.serving import Context, behaviour
from rackmsr_proto.v1.settings_pb2 import Settings

_REQUEST_BYTES = 1024


async def open_door(settings: Settings, fetch: Callable[[Any], Any]) -> tuple[grpc.aio.Server, str]:
    """Also returns the address for `Door.address`."""
    behave = behaviour(methods.FETCH, fetch)

    async def serve(request: bytes, context: Context) -> None:
        headers: dict[str, Any] = dict(context.invocation_metadata() or ())
        channels.adopt_request_id(headers.get(channels.REQUEST_ID, ""))
        await behave(request, context)

    options = dict(channels.SERVER_OPTIONS) | {"grpc.max_receive_message_length": _REQUEST_BYTES}
    table = {methods.FETCH.name: grpc.unary_stream_rpc_method_handler(serve)}  # type: ignore[var-annotated]
    handlers = [grpc.method_handlers_generic_handler(methods.FETCH.service, table)]
    server = grpc.aio.server(handlers=handlers, options=list(options.items()))
    given = settings.node.door_address
    listen = f"{settings.listen.rpartition(':')[0]}:{given.rpartition(':')[2] or 0}"
    try:
        if certificates := tls.of_role(settings):
            port = server.add_secure_port(listen, certificates.server_credentials(mutual=False))
        else:
            port = server.add_insecure_port(listen)
    except RuntimeError:
        causes = "the port is taken or the address is not this host's"
        raise RackmsrError(f"cannot listen for direct reads on {listen}: {causes}") from None
    await server.start()
    return server, given or f":{port}"
