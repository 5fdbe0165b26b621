"""Virtual time, and the processes and threads that run on it.

Each process has an event loop of its own, so that it can be frozen or killed between any two steps while
the others go on. Ready-made loops on virtual time are one loop for everything, and cannot do that.
"""

import asyncio
import heapq
import itertools
import math
import sys
from collections import deque
from contextlib import suppress

import greenlet

# What one turn of a loop takes. Were it nothing, a busy process could keep time from passing.
_TURN_SECONDS = 20e-6
_EPOCH = 1_800_000_000


class Scheduler:
    def __init__(self):
        self.now = 0.0
        self.events = 0
        # While this is set, long timers fire together on its multiples, which makes an idle hour cheaper.
        self.slack = 0.0
        self.serials = itertools.count()
        self._queue = []
        self._threads = []
        self._home = greenlet.getcurrent()

    def at(self, moment, action, *arguments):
        heapq.heappush(self._queue, (max(moment, self.now), next(self.serials), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def step(self):
        self.now, _, action, arguments = heapq.heappop(self._queue)
        self.events += 1
        action(*arguments)

    def thread(self, function, *arguments):
        """Start blocking code. It is `dead` once it has returned, and what it raises ends the run."""
        thread = greenlet.greenlet(lambda: function(*arguments), self._home)
        self._threads.append(thread)
        self.after(0, thread.switch)
        return thread

    def block(self, subscribe):
        """In a thread: wait until the function handed to `subscribe` is first called."""
        thread, waiting = greenlet.getcurrent(), [True]

        def wake(*_):
            if waiting:
                waiting.clear()
                self.after(0, thread.switch)

        subscribe(wake)
        self._home.switch()

    def sleep(self, seconds):
        self.block(lambda wake: self.after(seconds, wake))

    def close(self):
        for thread in self._threads:
            if thread:
                thread.throw()
        self._queue.clear()


class Clock:
    """One machine's."""

    def __init__(self, scheduler, uptime=0.0):
        self.offset = 0.0
        self._uptime = uptime
        self.sleep = scheduler.sleep
        self._scheduler = scheduler

    def time(self):
        return _EPOCH + self.offset + self._scheduler.now

    def time_ns(self):
        return _EPOCH * 10**9 + round((self.offset + self._scheduler.now) * 1e9)

    def monotonic(self):
        return self._uptime + self._scheduler.now


class Dead(BaseException):
    """Unwinds the code of a process that was killed in the middle of a step."""


class Tripwire:
    """Actions that wait for a number of events to pass."""

    def __init__(self):
        self.armed = []

    def arm(self, events, action):
        self.armed.append([events, action])

    def touch(self):
        for entry in list(self.armed):
            entry[0] -= 1
            if entry[0] < 0 and entry in self.armed:
                self.armed.remove(entry)
                entry[1]()


class _Task(asyncio.Task):
    """Hashed by its order of creation, not its address, so that sets of tasks go the same way every time."""

    def __init__(self, coroutine, serial, **options):
        self._serial = serial
        super().__init__(coroutine, **options)

    def __hash__(self):
        return self._serial


class Process(asyncio.AbstractEventLoop):
    """One life of a program. Work for its threads runs in line, after a delay."""

    def __init__(self, name, scheduler, rng):
        self.name = name
        self.alive = True
        self.freezes = 0
        # By method; None until it listens.
        self.behaviours = None
        self.steps = Tripwire()
        # Of a node, whose threads all work for it.
        self.disk = None
        self._scheduler = scheduler
        self._rng = rng
        self._ready = deque()
        self._has_turn = False
        # Kept after a kill too. Collecting them would run their `finally` blocks, which SIGKILL does not.
        self._tasks = set()
        self._pools_busy_until = {}

    def kill(self):
        self.alive = False

    def dispose(self):
        """At the end of a run, so that nothing is left to be finalized during the next."""
        self.kill()
        asyncio._set_running_loop(self)
        while self._tasks:
            coroutine = self._tasks.pop().get_coro()
            while coroutine and getattr(coroutine, "cr_frame", None):  # A `finally` block may await again.
                with suppress(BaseException):
                    coroutine.throw(Dead)
        asyncio._set_running_loop(None)

    def freeze(self):
        self.freezes += 1

    def thaw(self):
        self.freezes -= 1
        self._ask_for_turn()

    def wait_for(self, awaitable):
        """In a thread: run this on the loop, and return its result."""

        async def run():
            return await awaitable

        task = self.create_task(run())
        self._scheduler.block(task.add_done_callback)
        return task.result()

    def time(self):
        return self._scheduler.now

    def call_soon(self, callback, *arguments, context=None):
        handle = asyncio.Handle(callback, arguments, self, context)
        self._add(handle)
        return handle

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._scheduler.now + delay, callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        if (slack := self._scheduler.slack) and when - self._scheduler.now > 0.9:
            when = math.ceil(when / slack) * slack
        handle = asyncio.TimerHandle(when, callback, arguments, self, context)
        self._scheduler.at(when, self._add, handle)
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        task = _Task(coroutine, next(self._scheduler.serials), loop=self, **options)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def run_in_executor(self, pool, function, *arguments):
        """As with a real thread, cancelling does not stop the work. A pool of one keeps their order."""
        future = self.create_future()

        def finish(settle, outcome):
            if not future.done():
                settle(outcome)

        def work():
            if self.disk and self.disk.hangs:
                self.call_later(1.0, work)
                return
            try:
                outcome = future.set_result, function(*arguments)
            except Exception as error:
                outcome = future.set_exception, error
            self.call_later(self._rng.expovariate(1 / 0.0005), finish, *outcome)

        start = self._scheduler.now + self._rng.expovariate(1 / 0.001)
        start += sum(self.disk.delays) if self.disk else 0.0
        if pool is not None and pool._max_workers == 1:
            start = self._pools_busy_until[pool] = max(start, self._pools_busy_until.get(pool, 0.0))
        self.call_at(start, work)
        return future

    def call_exception_handler(self, context):
        # The rest are reports of results that nobody asked for, which come whenever memory is collected.
        if self.alive and "handle" in context:
            self._scheduler.after(0, _raise, context["exception"])

    def get_debug(self):
        return False

    def is_running(self):
        return True

    def is_closed(self):
        return False

    def _timer_handle_cancelled(self, handle):
        pass

    def _add(self, handle):
        if not handle.cancelled():
            self._ready.append(handle)
            self._ask_for_turn()

    def _ask_for_turn(self):
        if self._ready and self.alive and not (self._has_turn or self.freezes):
            self._has_turn = True
            self._scheduler.after(_TURN_SECONDS, self._turn)

    def _turn(self):
        asyncio._set_running_loop(self)
        sys.set_asyncgen_hooks(finalizer=self._close_generator)
        for _ in range(len(self._ready)):
            if self.steps.armed:
                self.steps.touch()
            if self.freezes or not self.alive:
                break
            if not (handle := self._ready.popleft()).cancelled():
                handle._run()
        asyncio._set_running_loop(None)
        self._has_turn = False
        self._ask_for_turn()

    def _close_generator(self, generator):
        self.call_soon(self.create_task, generator.aclose())


def _raise(error):
    raise error
