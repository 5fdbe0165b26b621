"""Calls between processes. Messages are serialized and served by the product's own code; only gRPC is not."""

import asyncio
import contextvars
from collections import Counter, deque
from contextlib import suppress
from functools import partial

import grpc

from rackmsr_proto.rpc import channels
from rackmsr_proto.rpc.methods import FETCH, serialize

_UNAVAILABLE = grpc.StatusCode.UNAVAILABLE
# As the channels' options have it: keepalive ends a silent connection after two or three of these looks.
_KEEPALIVE_LOOK_SECONDS = 10.0
_SILENT_LOOKS = 3
_CONNECT_SECONDS = 4.0
# How many messages a sender may be ahead of their reader.
_WINDOW = 2
_END = object()


class Network:
    def __init__(self, scheduler, rng):
        self.scheduler = scheduler
        self.rng = rng
        # The latest process of each name. A name is also an address.
        self.processes = {}
        # (sender, receiver) between which no packet passes, and (caller, callee) that cannot connect.
        self.silenced = Counter()
        self.barred = Counter()
        # (method's name, function): the function gets the next call of that method, before anything is sent.
        self.traps = []
        self.calls = Counter()
        self.open_calls = {}
        self._keep_alive()

    def start(self, caller, name, method, request, timeout):
        self.calls[method.name] += 1
        call = Call(self, caller, self.processes.get(name), name, method)
        for trap in [trap for trap in self.traps if trap[0] == method.name]:
            self.traps.remove(trap)
            trap[1](call)
        call.begin(request, timeout)
        return call

    def latency(self):
        return 0.0001 + self.rng.expovariate(1 / 0.0005)

    def on_death(self, process):
        """Its kernel closes its connections."""
        for call in list(self.open_calls):
            if process is call.callee:
                call.replies.send(partial(call.fail, "connection reset"))
            elif process is call.caller:
                call.requests.send(call.stop_handler)

    def _keep_alive(self):
        for call in list(self.open_calls):
            call.silent_looks = call.silent_looks + 1 if call.is_silent() else 0
            if call.silent_looks >= _SILENT_LOOKS:
                call.sever("keepalive watchdog timeout")
        self.scheduler.after(_KEEPALIVE_LOOK_SECONDS, self._keep_alive)


class Pipe:
    """One direction of a call. What is sent arrives in order, or not at all."""

    def __init__(self, network, sender, receiver):
        self.ends = sender, receiver
        self.held_until = 0.0
        self.severed = False
        # Nobody reads it any more, so what is held up in it is not sent again.
        self.is_unwanted = False
        # Called before each message arrives.
        self.watcher = None
        self._network = network
        self._in_flight = deque()
        self._arrived = deque()
        self._unread = 0
        self._waiters = []

    def send(self, on_arrival):
        self._in_flight.append(on_arrival)
        if len(self._in_flight) == 1:
            self._network.scheduler.after(self._network.latency(), self._deliver)

    def post(self, message):
        self._unread += 1
        self.send(partial(self._arrive, message))

    async def room(self, over):
        while self._unread >= _WINDOW and not over():
            await self._change()

    async def take(self, over):
        """The next message, or _END."""
        while not self._arrived:
            if over():
                return _END
            await self._change()
        self._unread -= 1
        self.wake()
        return self._arrived.popleft()

    def wake(self):
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)
        self._waiters.clear()

    def is_blocked(self):
        return self._network.silenced[self.ends] > 0

    def _change(self):
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def _arrive(self, message):
        self._arrived.append(message)
        self.wake()

    def _deliver(self):
        scheduler = self._network.scheduler
        if scheduler.now < self.held_until:
            scheduler.at(self.held_until, self._deliver)
        elif self.is_blocked() and not (self.severed or self.is_unwanted):
            scheduler.after(1.0, self._deliver)  # As TCP tries again.
        else:
            while self._in_flight and not (self.severed or self.is_blocked()):
                if self.watcher:
                    self.watcher()
                if not self.severed:
                    self._in_flight[0]()
                    self._in_flight.popleft()


class _Aborted(Exception):
    pass


class Call:
    """Both ends of one: what a caller holds, and the context that its handler gets."""

    def __init__(self, network, caller, callee, name, method):
        self.caller, self.callee, self.method = caller, callee, method
        self.requests = Pipe(network, caller.name, name)
        self.replies = Pipe(network, name, caller.name)
        self.silent_looks = 0
        self.token = ""
        # How long its handler runs on after the caller has gone.
        self.cancel_lag = network.latency()
        self._network = network
        self._over = self._cancelled = self._requests_ended = False
        self._error = None
        self._handler = None

    def __str__(self):
        return f"{self.method.name} from {self.caller.name} to {self.requests.ends[1]}"

    def begin(self, request, timeout):
        network = self._network
        if not self.caller.alive:
            return
        if network.barred[self.requests.ends] > 0:
            network.scheduler.after(_CONNECT_SECONDS, self.fail, "connection timed out")
        else:
            network.open_calls[self] = None
            self.requests.send(partial(self._accept, None if request is None else serialize(request)))
        if timeout is not None:
            network.scheduler.after(timeout, self.give_up)

    # The caller's end.

    def __await__(self):
        return self.read().__await__()

    async def read(self):
        try:
            raw = _END if self._cancelled else await self.replies.take(lambda: self._over)
        except asyncio.CancelledError:
            self.cancel()
            raise
        if raw is not _END:
            return self.method.parse_reply(raw)
        if self._cancelled:
            raise asyncio.CancelledError
        if self._error:
            raise grpc.aio.AioRpcError(*self._error)
        return grpc.aio.EOF

    async def write(self, request):
        await self.requests.room(lambda: self._over)
        if self._over:
            raise asyncio.InvalidStateError("the call is over")
        if self.caller.alive:
            self.requests.post(serialize(request))

    async def done_writing(self):
        if not self._over:
            self.requests.send(self._end_requests)

    def cancel(self):
        if self._over:
            return False
        self._cancelled = True
        self._end(None)
        self.requests.send(self.stop_handler)
        return True

    # What happens to it.

    def fail(self, why, code=_UNAVAILABLE):
        self._end((code, None, (), why))

    def give_up(self):
        """The caller stops waiting. What it has sent still arrives, and only then the news of this."""
        if not self._over:
            self.fail("deadline exceeded", grpc.StatusCode.DEADLINE_EXCEEDED)
            self.requests.send(self.stop_handler)

    def sever(self, why):
        """The connection breaks, and both ends learn of it."""
        self.requests.severed = self.replies.severed = True
        self.fail(why)
        self.stop_handler()

    def stop_handler(self):
        self._network.open_calls.pop(self, None)
        if self._handler:
            # To gRPC, an upload that was cut off can look like one that ended.
            if self._network.rng.random() < 0.5:
                self._end_requests()
            self.callee.call_soon(self.callee.call_later, self.cancel_lag, self._handler.cancel)

    def is_silent(self):
        pipes = (self.requests, self.replies)
        return any(end and end.freezes for end in (self.caller, self.callee)) or any(
            pipe.is_blocked() for pipe in pipes
        )

    def _end(self, error):
        if not self._over:
            self._over, self._error, self.replies.is_unwanted = True, error, True
            self.requests.wake()
            self.replies.wake()

    # The handler's end.

    def _accept(self, raw):
        if self.callee and self.callee.alive and self.callee.behaviours:
            self._handler = self.callee.create_task(self._serve(raw), context=contextvars.Context())
        else:
            self.replies.send(partial(self._conclude, (_UNAVAILABLE, None, (), "connection refused")))

    async def _serve(self, raw):
        context = _Context(self)
        channels.credential.set(self.token)
        with suppress(_Aborted):
            reply = await self.callee.behaviours[self.method](
                self._incoming() if raw is None else raw, context
            )
            if reply is not None:
                await context.write(reply)
        if self.callee.alive:
            self.replies.send(partial(self._conclude, context.error))

    async def _incoming(self):
        while (raw := await self.requests.take(lambda: self._requests_ended)) is not _END:
            yield raw

    def _end_requests(self):
        self._requests_ended = True
        self.requests.wake()

    def _conclude(self, error):
        self._network.open_calls.pop(self, None)
        self._end(error)


class _Context:
    def __init__(self, call):
        self.error = None
        self._call = call

    async def write(self, raw):
        await self._call.replies.room(lambda: False)
        if self._call.callee.alive:
            self._call.replies.post(raw)

    async def abort(self, code, details, trailers):
        self.error = code, None, trailers, details
        raise _Aborted


class Port:
    """The product's `Network`, for one process."""

    certificate_end = 0.0

    def __init__(self, network, process):
        self._network = network
        self._process = process

    def line(self, name, address):
        return _Line(
            partial(self._network.start, self._process, name), partial(self._network.processes.get, name)
        )


class _Line:
    def __init__(self, start, find_callee):
        self.start = start
        self._find_callee = find_callee

    @property
    def is_open(self):
        return bool((callee := self._find_callee()) and callee.alive)

    async def close(self, grace=None):
        pass


class BlockingLine:
    """The product's `BlockingLine`. As in gRPC, a thread of its own reads a stream of requests."""

    def __init__(self, network, process, name, token=""):
        self._token = token
        self._network = network
        self._process = process
        self._name = name

    def invoke(self, method, request, timeout):
        first = None if method.request_streams else request
        call = self._network.start(self._process, self._name, method, first, timeout)
        call.token = self._token
        if method.request_streams:
            self._network.scheduler.thread(self._feed, call, request)
        return _Replies(self._process, call) if method.reply_streams else self._process.wait_for(call)

    def close(self):
        pass

    def _feed(self, call, requests):
        with suppress(asyncio.InvalidStateError):
            for request in requests:
                self._process.wait_for(call.write(request))
            self._process.wait_for(call.done_writing())


class Dialer:
    """The product's `Dialer`."""

    def __init__(self, network, process):
        self._network = network
        self._process = process

    def fetch(self, source, request):
        return _Fetch(self._process, self._network.start(self._process, source.node, FETCH, request, None))

    def close(self):
        pass


class _Fetch:
    def __init__(self, process, call):
        self.cancel = call.give_up
        self._process = process
        self._call = call

    def take(self, patience_seconds):
        timer = self._process.call_later(patience_seconds, self.cancel)
        try:
            return next(_Replies(self._process, self._call), None)
        finally:
            timer.cancel()


class _Replies:
    def __init__(self, process, call):
        self.cancel = call.cancel
        self._process = process
        self._call = call

    def __next__(self):
        if (reply := self._process.wait_for(self._call.read())) is grpc.aio.EOF:
            raise StopIteration
        return reply
