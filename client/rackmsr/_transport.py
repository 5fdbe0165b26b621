"""Calls to a cluster's coordinators, failing over from one to the next."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from rackmsr._direct.doors import Doors
from rackmsr_proto.errors import (
    InvalidArgument,
    NotFound,
    PreconditionFailed,
    RackmsrError,
    Unauthenticated,
    Unreachable,
    from_status,
    names_a_lapse,
)
from rackmsr_proto.rpc.methods import PING, Method
from rackmsr_proto.rpc.network import BlockingLine
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.runtime.randomness import Randomness

T = TypeVar("T")
Reply = TypeVar("Reply")

# For calls that do a bounded amount of work. The others last as long as keepalive finds the server alive.
SHORT_CALL_SECONDS = 120.0
_RETRY_PAUSE_SECONDS = 0.1
# For `ask`: how long all coordinators together have to show that they are alive, and one while others wait.
_SIGN_OF_LIFE_SECONDS = 4.0
_FIRST_LOOK_SECONDS = 0.5
# Errors that speak of the request, and so hold for an earlier try of it too.
_VERDICTS = (InvalidArgument, NotFound, PreconditionFailed, Unauthenticated)


class _Write(Protocol):
    retry: bool

    def SerializeToString(self) -> bytes: ...


def after_silence(error: RackmsrError) -> RackmsrError:
    """What the error of a write means, given that an earlier try of it got no answer."""
    if isinstance(error, (*_VERDICTS, Unreachable)):
        return error
    return Unreachable(f"{error}. An earlier try got no answer, and may take effect")


class Coordinator:
    def __init__(self, address: str, line: BlockingLine) -> None:
        self.name = f"the coordinator at {address}"
        self.line = line

    def call(
        self,
        method: Method[Any, Reply],
        request: Message | bytes | Iterator[bytes],
        timeout: float | None = None,
    ) -> Reply:
        try:
            reply: Reply = self.line.invoke(method, request, timeout)
        except grpc.RpcError as error:
            raise from_status(error, self.name) from None
        return reply


class Transport:
    """Sticks to one coordinator until it fails to answer. Safe to share between threads."""

    def __init__(
        self,
        lines: Mapping[str, BlockingLine],
        retry_seconds: float,
        clock: Clock,
        randomness: Randomness,
        doors: Doors | None = None,
    ) -> None:
        """`lines` are by address. Without `doors`, no read is direct."""
        self.doors = self._own_doors = doors
        self._coordinators = [Coordinator(address, line) for address, line in lines.items()]
        self._clock = clock
        self._randomness = randomness
        self._retry_seconds = retry_seconds
        self._preferred = 0

    def new_write_id(self) -> bytes:
        """Every try of a write carries the same one, so that it takes effect once."""
        return self._randomness.randbytes(16)

    def attempt(
        self,
        action: Callable[[Coordinator], T],
        *,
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
                deadline = deadline or self._clock.monotonic() + self._retry_seconds
                if not may_repeat() or (failures >= count and self._clock.monotonic() >= deadline):
                    hint = "" if names_a_lapse(error) else ". Is the cluster running? `rackmsr up` starts it"
                    raise Unreachable(f"{error}{hint}") from None
            if failures % count == 0:
                self._clock.sleep(_RETRY_PAUSE_SECONDS)

    def call(
        self, method: Method[Any, Reply], request: Message | bytes, timeout: float | None = SHORT_CALL_SECONDS
    ) -> Reply:
        return self.attempt(lambda each: each.call(method, request, timeout))

    def ask(self, method: Method[Any, Reply], request: Message) -> Reply:
        """As `call`, but a coordinator that is frozen or cut off is found out in a moment."""
        untried, deadline = len(self._coordinators), self._clock.monotonic() + _SIGN_OF_LIFE_SECONDS

        def once(coordinator: Coordinator) -> Reply:
            nonlocal untried
            untried -= 1
            left = max(deadline - self._clock.monotonic(), _FIRST_LOOK_SECONDS)
            try:
                coordinator.call(PING, b"", _FIRST_LOOK_SECONDS if untried > 0 else left)
            except Unreachable:
                raise
            except RackmsrError:
                pass  # A refusal is a sign of life too.
            return coordinator.call(method, request, SHORT_CALL_SECONDS)

        longest = deadline + max(0.0, self._retry_seconds - _SIGN_OF_LIFE_SECONDS)
        return self.attempt(once, may_repeat=lambda: untried > 0 or self._clock.monotonic() < longest)

    def attempt_write(
        self, action: Callable[[Coordinator, bool], T], *, may_repeat: Callable[[], bool] = lambda: True
    ) -> T:
        """As `attempt`. The action is also told whether an earlier try has gone unanswered."""
        tries = 0

        def once(coordinator: Coordinator) -> T:
            nonlocal tries
            tries += 1
            return action(coordinator, tries > 1)

        try:
            return self.attempt(once, may_repeat=may_repeat)
        except RackmsrError as error:
            raise (after_silence(error) if tries > 1 else error) from None

    def write(self, method: Method[Any, Reply], request: _Write) -> Reply:
        def once(coordinator: Coordinator, is_retry: bool) -> Reply:
            request.retry = is_retry
            return coordinator.call(method, request.SerializeToString(), SHORT_CALL_SECONDS)

        return self.attempt_write(once)

    def close(self) -> None:
        for coordinator in self._coordinators:
            coordinator.line.close()
        if self._own_doors:
            self._own_doors.dialer.close()
