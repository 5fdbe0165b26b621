"""The only way in which the protocol's code reaches another process. `grpc_network` is the real one.

A call that fails raises grpc.RpcError, and `errors.from_status` says what that means.
"""

from collections.abc import Generator, Iterator
from typing import Any, Protocol

from google.protobuf.message import Message

from rackmsr_proto.rpc.methods import Method

Request = Message | bytes


class Call(Protocol):
    """One in progress. Awaiting it gives the reply of a method that has a single one."""

    def __await__(self) -> Generator[Any, None, Any]: ...

    async def read(self) -> Any:
        """The next reply, or grpc.aio.EOF."""

    async def write(self, request: Request, /) -> None:
        """May also raise asyncio.InvalidStateError, if the call is over."""

    async def done_writing(self) -> None: ...

    def cancel(self) -> bool: ...


class Line(Protocol):
    """A connection from an event loop to a node or a relayer, made on first use."""

    @property
    def is_open(self) -> bool:
        """Costs nothing, and turns false at once if the other process ends."""

    def start(self, method: Method[Any, Any], request: Request | None, timeout: float | None) -> Call:
        """`request` is None if the method takes a stream."""

    async def close(self, grace: float | None = None) -> None: ...


class Network(Protocol):
    @property
    def certificate_end(self) -> float:
        """When this process's certificate or the CA's ends, in Unix seconds. Zero without TLS."""

    def line(self, name: str, address: str) -> Line:
        """Any process but `name` that has the address refuses the calls."""

    async def resolve(self, host: str) -> str:
        """Its IP address as seen from here, if that could be of use elsewhere. Otherwise `host` itself."""


class BlockingLine(Protocol):
    """A connection from a client's threads to a coordinator."""

    def invoke(
        self, method: Method[Any, Any], request: Request | Iterator[bytes], timeout: float | None
    ) -> Any:
        """The reply; or for a stream of them, an iterator that has `cancel`."""

    def close(self) -> None: ...
