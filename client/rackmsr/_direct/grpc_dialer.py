"""Calls to the nodes' doors, over gRPC."""

# ruff: noqa: TID251 (like `_channel`, this is the real network)

import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from rackmsr._channel import GrpcLine
from rackmsr._direct import memory
from rackmsr._direct.doors import Fetch
from rackmsr_proto import limits
from rackmsr_proto.frames import Frame
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.v1.direct_pb2 import FetchReply, FetchRequest, Route

_TICK_SECONDS = 0.05
# The watchman leaves after so many ticks with nothing to watch.
_IDLE_TICKS = 20
_OPTIONS: channels.Options = [
    # Ends the connection to a node that is not being read, and the attempts to reach one that is gone.
    ("grpc.client_idle_timeout_ms", 60_000),
    # A whole message, so that a node has the next one ready while the reader is with the others.
    ("grpc.http2.lookahead_bytes", 2 * limits.PIECE_BYTES + (64 << 10)),
    # The reader's thread takes its messages itself. Otherwise each channel has a thread that hands them over.
    ("SingleThreadedUnaryStream", 1),
]


class GrpcDialer:
    """It has no token: a grant is all that a node is shown."""

    def __init__(self, ca_file: Path | None) -> None:
        self._ca_file = ca_file
        self._lock = threading.Lock()
        # By node, with its address.
        self._lines: dict[str, tuple[str, GrpcLine]] = {}
        self._watchman = _Watchman()

    def fetch(self, source: Route.Source, request: FetchRequest) -> Fetch:
        memory.keep_buffers()
        with self._lock:
            address, line = self._lines.get(source.node, ("", None))
            if line is None or address != source.address:
                if line:
                    line.close()
                # The certificate is checked against the authority, and not the address that was dialled.
                host = f"[{source.host}]" if ":" in source.host else source.host
                options = [*_OPTIONS, ("grpc.default_authority", host)]
                line = GrpcLine(source.address, "", self._ca_file, options)
                self._lines[source.node] = source.address, line
            return _Fetch(line.invoke(methods.FETCH, request, None), self._watchman)

    def close(self) -> None:
        with self._lock:
            while self._lines:
                self._lines.popitem()[1][1].close()


class _Fetch:
    def __init__(self, call: Any, watchman: "_Watchman") -> None:
        self._call = call
        self._watchman = watchman
        # Only one thread at a time may wait for the call's events.
        self._waiting = threading.Lock()
        self._has_events = True

    def take(self, patience_seconds: float) -> Frame[FetchReply] | None:
        with self._waiting:
            self._watchman.watch(self._call, patience_seconds)
            try:
                return next(self._call, None)
            except BaseException as error:
                # After a KeyboardInterrupt, gRPC has destroyed the call's queue of events.
                self._has_events &= isinstance(error, grpc.RpcError)
                raise
            finally:
                self._watchman.release(self._call)

    def cancel(self) -> None:
        self._call.cancel()
        # gRPC frees a single-threaded call only once its last event is taken, and has no public way to do so.
        with self._waiting, suppress(AttributeError):
            has_events, self._has_events = self._has_events, False
            while has_events and self._call._state.due:
                self._call._consume_next_event()


class _Watchman:
    """Cancels a call that waits too long for one message. gRPC has deadlines only for whole calls."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Counted in ticks, not by a clock, so that a pause of this process is not held against a node.
        self._ticks_left: dict[Any, int] = {}
        self._is_on_duty = False

    def watch(self, call: Any, seconds: float) -> None:
        with self._lock:
            self._ticks_left[call] = round(seconds / _TICK_SECONDS)
            if not self._is_on_duty:
                threading.Thread(target=self._patrol, name="rackmsr-watchman", daemon=True).start()
                self._is_on_duty = True

    def release(self, call: Any) -> None:
        with self._lock:
            del self._ticks_left[call]

    def _patrol(self) -> None:
        idle_ticks = 0
        while True:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                idle_ticks = 0 if self._ticks_left else idle_ticks + 1
                if idle_ticks == _IDLE_TICKS:
                    self._is_on_duty = False
                    return
                for call in self._ticks_left:
                    self._ticks_left[call] -= 1
                    if self._ticks_left[call] <= 0:
                        call.cancel()
