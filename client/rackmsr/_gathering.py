"""Gets of small objects that threads make at the same time share calls, which cost more than the objects."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

from rackmsr._transport import Transport
from rackmsr_proto.errors import RackmsrError, Unreachable
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1 import store_pb2 as store

_CALLS_AT_ONCE = 2
# If those take longer than this, the next leaves all the same.
_WAIT_SECONDS = 0.05
_MOST_KEYS = 64


@dataclass(eq=False)
class _Call:
    keys: list[str] = field(default_factory=list)
    outcomes: Sequence[store.Outcome] = ()
    error: RackmsrError | None = None
    is_over: threading.Event = field(default_factory=threading.Event)


class Gatherer:
    """A call takes the keys that came while it waited for its turn, so a lone get waits for nothing."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._turns = threading.Semaphore(_CALLS_AT_ONCE)
        self._lock = threading.Lock()
        self._boarding: _Call | None = None

    def ask(self, key: str) -> store.Outcome:
        with self._lock:
            call = self._boarding
            if call is None or len(call.keys) == _MOST_KEYS:
                call = self._boarding = _Call()
            place = len(call.keys)
            call.keys.append(key)
        if place:
            call.is_over.wait()
        else:
            self._make(call)
        if place < len(call.outcomes):
            return call.outcomes[place]
        if call.error and (len(call.keys) == 1 or isinstance(call.error, Unreachable)):
            raise type(call.error)(str(call.error))
        return self._send([key])[0]  # The reply was full, or the error may have been another key's.

    def _make(self, call: _Call) -> None:
        has_turn = False
        try:
            try:
                has_turn = self._turns.acquire(timeout=_WAIT_SECONDS)
            finally:
                with self._lock:
                    self._boarding = None if self._boarding is call else self._boarding
            call.outcomes = self._send(call.keys)
        except RackmsrError as error:
            call.error = error
        finally:
            if has_turn:
                self._turns.release()
            call.is_over.set()

    def _send(self, keys: Sequence[str]) -> Sequence[store.Outcome]:
        return self._transport.call(methods.GET_MANY, store.Keys(keys=keys)).outcomes
