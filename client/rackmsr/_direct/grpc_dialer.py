"""Calls to the nodes' doors, over gRPC."""

# ruff: noqa: TID251 (like `_channel`, this is the real network)

import threading
import time
from pathlib import Path
from typing import Any

from rackmsr._channel import GrpcLine
from rackmsr._direct.doors import Fetch
from rackmsr_proto.frames import Frame
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.v1.direct_pb2 import FetchReply, FetchRequest, Route

_TICK_SECONDS = 0.05
# The watchman leaves after so many ticks with nothing to watch.
_IDLE_TICKS = 20
# Ends the connection to a node that is not being read, and the attempts to reach one that is gone.
_OPTIONS: channels.Options = [("grpc.client_idle_timeout_ms", 60_000)]


class GrpcDialer:
    """It has no token: a grant is all that a node is shown."""

    def __init__(self, ca_file: Path | None) -> None:
        self._ca_file = ca_file
        self._lock = threading.Lock()
        # By node, with its address.
        self._lines: dict[str, tuple[str, GrpcLine]] = {}
        self._watchman = _Watchman()

    def fetch(self, source: Route.Source, request: FetchRequest) -> Fetch:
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

    def take(self, patience_seconds: float) -> Frame[FetchReply] | None:
        self._watchman.watch(self, patience_seconds)
        try:
            return next(self._call, None)
        finally:
            self._watchman.release(self)

    def cancel(self) -> None:
        self._call.cancel()


class _Watchman:
    """Cancels a call that waits too long for one message. gRPC has deadlines only for whole calls."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Counted in ticks, not by a clock, so that a pause of this process is not held against a node.
        self._ticks_left: dict[_Fetch, int] = {}
        self._is_on_duty = False

    def watch(self, fetch: _Fetch, seconds: float) -> None:
        with self._lock:
            self._ticks_left[fetch] = round(seconds / _TICK_SECONDS)
            if not self._is_on_duty:
                threading.Thread(target=self._patrol, name="rackmsr-watchman", daemon=True).start()
                self._is_on_duty = True

    def release(self, fetch: _Fetch) -> None:
        with self._lock:
            del self._ticks_left[fetch]

    def _patrol(self) -> None:
        idle_ticks = 0
        while True:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                idle_ticks = 0 if self._ticks_left else idle_ticks + 1
                if idle_ticks == _IDLE_TICKS:
                    self._is_on_duty = False
                    return
                for fetch in self._ticks_left:
                    self._ticks_left[fetch] -= 1
                    if self._ticks_left[fetch] <= 0:
                        fetch.cancel()
