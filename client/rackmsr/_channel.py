"""A client's line to one coordinator, or to a node's door, over gRPC."""

import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import grpc

from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.rpc import channels
from rackmsr_proto.rpc.methods import Method, serialize
from rackmsr_proto.rpc.network import Request

# A client may outlive its CA. It reads the file again before a call, but no more often than this.
_CA_LOOK_SECONDS = 1.0


class GrpcLine:
    def __init__(
        self, address: str, token: str, ca_file: Path | None, options: Iterable[tuple[str, int | str]] = ()
    ) -> None:
        self._address, self._ca_file = address, ca_file
        self._options = list((dict(channels.CLIENT_OPTIONS) | dict(options)).items())
        self._authorization = [(channels.AUTHORIZATION, channels.bearer(token))] if token else []
        self._ca = channels.read_credential(ca_file) if ca_file else None
        self._looked = time.monotonic()
        self._looking = threading.Lock()
        # The last is in use. The others had an earlier CA, and may still carry calls.
        self._channels = [self._connect()]
        self._callables: dict[Method[Any, Any], Any] = {}

    def invoke(
        self, method: Method[Any, Any], request: Request | Iterator[bytes], timeout: float | None
    ) -> Any:
        if self._ca_file and time.monotonic() - self._looked > _CA_LOOK_SECONDS:
            self._follow_ca()
        if method not in (callables := self._callables):
            create = getattr(self._channels[-1], method.shape)
            callables[method] = create(method.path, serialize, method.parse_reply)
        metadata = (
            *self._authorization,
            (channels.REQUEST_ID, channels.request_id.get() or channels.new_request_id()),
        )
        return callables[method](request, timeout=timeout, metadata=metadata)

    def close(self) -> None:
        with self._looking:
            self._ca_file = None
        for channel in self._channels:
            channel.close()

    def _connect(self) -> grpc.Channel:
        if self._ca is None:
            return grpc.insecure_channel(self._address, self._options)
        credentials = grpc.ssl_channel_credentials(self._ca)
        return grpc.secure_channel(self._address, credentials, self._options)

    def _follow_ca(self) -> None:
        self._looked = time.monotonic()
        try:
            ca = channels.read_credential(self._ca_file or "")
        except InvalidArgument:
            return
        with self._looking:
            if self._ca_file and ca != self._ca and channels.is_whole_pem(ca):
                self._ca = ca
                self._channels.append(self._connect())
                self._callables = {}
