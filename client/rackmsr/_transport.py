"""Calls to a cluster's coordinators, failing over from one to the next."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from rackmsr_proto.errors import (
    InvalidArgument,
    NotFound,
    PreconditionFailed,
    RackmsrError,
    Unauthenticated,
    Unreachable,
    from_status,
)
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.rpc.methods import Method, serialize

T = TypeVar("T")
Reply = TypeVar("Reply")

# For calls that do a bounded amount of work. The others last as long as keepalive finds the server alive.
SHORT_CALL_SECONDS = 120.0
_RETRY_PAUSE_SECONDS = 0.1
_WRITES = (
    methods.PUT_ONCE,
    methods.DELETE,
    methods.COMPLETE_UPLOAD,
    methods.CREATE_BUCKET,
    methods.DELETE_BUCKET,
)
# Errors that speak of the request, and so hold for an earlier try of it too.
_VERDICTS = (InvalidArgument, NotFound, PreconditionFailed, Unauthenticated)


class Coordinator:
    """One connection."""

    def __init__(self, address: str, token: str, ca: bytes | None) -> None:
        self.name = f"the coordinator at {address}"
        self._authorization = channels.bearer(token)
        self._callables: dict[Method[Any, Any], Any] = {}
        if ca is None:
            self.channel = grpc.insecure_channel(address, channels.CLIENT_OPTIONS)
        else:
            self.channel = grpc.secure_channel(
                address, grpc.ssl_channel_credentials(ca), channels.CLIENT_OPTIONS
            )

    def invoke(self, method: Method[Any, Any], request: object, timeout: float | None = None) -> Any:
        """The reply, or for a streaming reply the call. Raises grpc.RpcError."""
        if method not in self._callables:
            create = getattr(self.channel, method.shape)
            self._callables[method] = create(method.path, serialize, method.parse_reply)
        metadata = (
            (channels.AUTHORIZATION, self._authorization),
            (channels.REQUEST_ID, channels.request_id.get() or channels.new_request_id()),
        )
        return self._callables[method](request, timeout=timeout, metadata=metadata)

    def call(
        self,
        method: Method[Any, Reply],
        request: Message | bytes | Iterator[bytes],
        timeout: float | None = None,
    ) -> Reply:
        try:
            reply: Reply = self.invoke(method, request, timeout)
        except grpc.RpcError as error:
            raise from_status(error, self.name) from None
        return reply


class Transport:
    """Sticks to one coordinator until it fails to answer. Safe to share between threads."""

    def __init__(self, addresses: Sequence[str], token: str, ca: bytes | None, retry_seconds: float) -> None:
        if not addresses or not all(address.rpartition(":")[2].isdigit() for address in addresses):
            raise InvalidArgument(f"a coordinator's address is HOST:PORT, not {','.join(addresses)!r}")
        self._coordinators = [Coordinator(address, token, ca) for address in addresses]
        self._retry_seconds = retry_seconds
        self._preferred = 0

    def attempt(
        self,
        action: Callable[[Coordinator], T],
        *,
        writes: bool = False,
        may_repeat: Callable[[], bool] = lambda: True,
    ) -> T:
        """Run `action` on each coordinator in turn, until one answers or the time for retries is up."""
        count = len(self._coordinators)
        first, failures, deadline = self._preferred, 0, None
        while True:
            index = (first + failures) % count
            try:
                return action(self._coordinators[index])
            except Unreachable as error:
                failures += 1
                self._preferred = (index + 1) % count
                deadline = deadline or time.monotonic() + self._retry_seconds
                if not may_repeat() or (failures >= count and time.monotonic() >= deadline):
                    raise Unreachable(f"{error}. Is the cluster running? `rackmsr up` starts it") from None
            except RackmsrError as error:
                if writes and failures and not isinstance(error, _VERDICTS):
                    raise Unreachable(f"{error}. An earlier try got no answer, and may take effect") from None
                raise
            if failures % count == 0:
                time.sleep(_RETRY_PAUSE_SECONDS)

    def call(
        self, method: Method[Any, Reply], request: Message | bytes, timeout: float | None = SHORT_CALL_SECONDS
    ) -> Reply:
        return self.attempt(lambda each: each.call(method, request, timeout), writes=method in _WRITES)

    def close(self) -> None:
        for coordinator in self._coordinators:
            coordinator.channel.close()
