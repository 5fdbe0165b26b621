"""Many keys in few calls. Only one call's worth of the input is held at a time."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from xxhash import xxh3_64_intdigest

from rackmsr._convert import convert
from rackmsr._sending import Data, describe
from rackmsr._transport import SHORT_CALL_SECONDS, Coordinator, Transport, after_silence
from rackmsr.results import ObjectInfo
from rackmsr_proto import limits
from rackmsr_proto.errors import DataLoss, InvalidArgument, RackmsrError, Unreachable, from_name
from rackmsr_proto.frames import Buffer
from rackmsr_proto.keys import check_key, quote
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1 import store_pb2 as store

T = TypeVar("T")
Results = dict[str, T | RackmsrError]

# Keeps a key's place in the order of the results, until it has its own.
_NOT_SENT = RackmsrError("not sent")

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
    """Small gets that threads make at the same time share calls, which cost more than the objects.

    A call takes the keys that came while it waited for its turn, so a lone get waits for nothing.
    """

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


def put_many(
    transport: Transport, items: Iterable[tuple[str, Data]], put: Callable[[str, Data], ObjectInfo]
) -> dict[str, ObjectInfo | Exception]:
    """`put` takes those that are not small bytes."""
    results: dict[str, ObjectInfo | Exception] = {}
    request, size = store.PutManyRequest(), 0

    def flush() -> None:
        nonlocal size
        if starts := [each.start for each in request.puts]:
            for start, outcome in zip(starts, write(transport, request, starts), strict=True):
                results[start.key] = (
                    outcome if isinstance(outcome, RackmsrError) else convert(ObjectInfo, outcome.info)
                )
        request.Clear()
        size = 0

    for key, data in items:
        try:
            check_key(key)
            if not isinstance(data, Buffer) or memoryview(data).nbytes > limits.SMALL_OBJECT_BYTES:
                if any(each.start.key == key for each in request.puts):
                    flush()
                results[key] = put(key, data)
                continue
        except Exception as error:  # As from `put`, it may be the data's own.
            results[key] = error
            continue
        start, body = store.PutRequest.Start(key=key, write_id=transport.new_write_id()), bytes(data)
        request.puts.add(data=body, start=start, finish=describe(body))
        results[key] = _NOT_SENT
        size += len(body) + len(key.encode())
        if size >= limits.BUNDLE_BYTES or len(request.puts) == limits.PAGE_ENTRIES:
            flush()
    flush()
    return results


def delete_many(transport: Transport, keys: Iterable[str]) -> Results[None]:
    results: Results[None] = {}
    for page in _pages(keys, results):
        deletes = [store.DeleteRequest(key=key, write_id=transport.new_write_id()) for key in page]
        request = store.DeleteManyRequest(deletes=deletes)
        for key, outcome in zip(page, write(transport, request, request.deletes), strict=True):
            results[key] = outcome if isinstance(outcome, RackmsrError) else None
    return results


def get_many(transport: Transport, keys: Iterable[str], get: Callable[[str], bytes]) -> Results[bytes]:
    """`get` takes those that a batch does not bring."""
    results: Results[bytes] = {}
    for page in _pages(keys, results):
        count = len(page)
        while page:
            try:
                outcomes = transport.call(methods.GET_MANY, store.Keys(keys=page[:count])).outcomes
            except RackmsrError as error:
                results.update(dict.fromkeys(page, error))
                break
            for key, outcome in zip(page, outcomes, strict=False):
                try:
                    results[key] = get(key) if outcome.large else _contents(key, outcome)
                except RackmsrError as error:
                    results[key] = error
            # Asking for far more than a reply holds would have the same keys looked up again and again.
            page, count = page[len(outcomes) :], 2 * len(outcomes)
    return results


def get_if_small(gatherer: Gatherer, key: str) -> bytes | None:
    """A call with one reply costs both ends far less than a stream does."""
    check_key(key)
    outcome = gatherer.ask(key)
    return None if outcome.large else _contents(key, outcome)


def _pages(keys: Iterable[str], results: Results[T]) -> Iterator[list[str]]:
    """The keys that are valid and new. All get their place in `results`."""
    if isinstance(keys, str):
        raise InvalidArgument("give a list of keys, not one key")

    def is_wanted(key: str) -> bool:
        if key in results:
            return False
        try:
            check_key(key)
        except InvalidArgument as error:
            results[key] = error
            return False
        results[key] = _NOT_SENT
        return True

    wanted = filter(is_wanted, keys)
    while page := list(itertools.islice(wanted, limits.PAGE_ENTRIES)):
        yield page


def write(
    transport: Transport,
    request: store.PutManyRequest | store.DeleteManyRequest,
    writes: Sequence[store.PutRequest.Start] | Sequence[store.DeleteRequest],
) -> list[store.Outcome | RackmsrError]:
    """`writes` are those inside the request."""
    method = methods.PUT_MANY if isinstance(request, store.PutManyRequest) else methods.DELETE_MANY

    def once(coordinator: Coordinator, is_retry: bool) -> list[store.Outcome | RackmsrError]:
        for each in writes if is_retry else ():
            each.retry = True
        outcomes = coordinator.call(method, request, SHORT_CALL_SECONDS).outcomes
        errors = (from_name(each.error, each.message) if each.error else None for each in outcomes)
        return [
            (after_silence(e) if is_retry else e) if e else each
            for each, e in zip(outcomes, errors, strict=True)
        ]

    try:
        return transport.attempt_write(once)
    except RackmsrError as error:
        return [error] * len(writes)


def _contents(key: str, outcome: store.Outcome) -> bytes:
    if outcome.error:
        raise from_name(outcome.error, outcome.message)
    if (contents := outcome.contents) and xxh3_64_intdigest(contents) != outcome.xxh3:
        raise DataLoss(f"the bytes of {quote(key)} do not match the checksum from their put")
    return contents
