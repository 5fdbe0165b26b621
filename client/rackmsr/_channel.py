"""A client's line to one coordinator, over gRPC."""

from collections.abc import Iterator
from typing import Any

import grpc

from rackmsr_proto.rpc import channels
from rackmsr_proto.rpc.methods import Method, serialize
from rackmsr_proto.rpc.network import Request


class GrpcLine:
    def __init__(self, address: str, token: str, ca: bytes | None) -> None:
        self._authorization = channels.bearer(token)
        self._callables: dict[Method[Any, Any], Any] = {}
        if ca is None:
            self._channel = grpc.insecure_channel(address, channels.CLIENT_OPTIONS)
        else:
            self._channel = grpc.secure_channel(
                address, grpc.ssl_channel_credentials(ca), channels.CLIENT_OPTIONS
            )

    def invoke(
        self, method: Method[Any, Any], request: Request | Iterator[bytes], timeout: float | None
    ) -> Any:
        if method not in self._callables:
            create = getattr(self._channel, method.shape)
            self._callables[method] = create(method.path, serialize, method.parse_reply)
        metadata = (
            (channels.AUTHORIZATION, self._authorization),
            (channels.REQUEST_ID, channels.request_id.get() or channels.new_request_id()),
        )
        return self._callables[method](request, timeout=timeout, metadata=metadata)

    def close(self) -> None:
        self._channel.close()
