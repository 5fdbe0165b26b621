"""One seed, from an empty cluster through two storms of faults to the verdict."""

import gc
import math
import random
import sys
import warnings
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from unittest import mock

from tests.simulator import paths
from tests.simulator.clients import KEYS, User
from tests.simulator.curators import Curators
from tests.simulator.faults import FAULTS, Strike
from tests.simulator.judge import model, rest
from tests.simulator.judge.tolerance import Tolerance
from tests.simulator.judge.violations import Kind, Violation
from tests.simulator.operator import Operator
from tests.simulator.trace import Trace
from tests.simulator.world.cluster import Cluster, small_sizes
from tests.simulator.world.scheduler import Scheduler

_START_SECONDS = 2.0
# Under the 8 s of a lease, so that heartbeats still come in time.
_LULL_SLACK_SECONDS = 6.0
# Past the deadline of every call, and the longest that a request may be held.
_ENDING_SECONDS = 4 * 3600
_SHUT_OUT_SECONDS = 150
# Python's own collector runs when it likes, and what it finalizes can have effects.
_EVENTS_BETWEEN_COLLECTIONS = 50_000
# Many times what the busiest seed needs.
_MOST_EVENTS = 5_000_000


def simulate(setup, script=None):
    """The finished Run. `script`, a function of the Run, takes the place of the storms."""
    with ExitStack() as stack:
        stack.enter_context(small_sizes())
        stack.enter_context(_collecting_by_hand())
        run = Run(setup)
        stack.enter_context(run.trace.taking_logs())
        stack.enter_context(paths.counting(run.counts))
        stack.callback(run.close)
        run.play(script or Run.storms)
    return run


class Run:
    def __init__(self, setup):
        self.setup = setup
        self.scheduler = Scheduler()
        self.trace = Trace(self.scheduler)
        self.cluster = Cluster(setup, self.scheduler, self.rng_for, self.trace)
        self.cluster.start()
        self.tolerance = Tolerance(setup.profile[2], setup.write_quorum)
        self.operator = Operator(self)
        # Looks at every key after a recovery, and at the end.
        self.auditor = User(self, "auditor")
        self.curators = None
        # By (fault, path or answer; its name).
        self.counts = Counter()
        self.violations = []
        self.history = []
        # By ETag.
        self.contents = {}
        self.lull_start = _START_SECONDS + setup.storm_seconds if setup.lull_seconds else -math.inf
        self.calm = False
        self.on_calm = []
        # False from a loss of the catalog until a recovery that must have found every object.
        self.catalog_is_whole = True
        self.catalog_is_old = self.recovery_is_owed = False
        self.catalog_losses = 0
        self.clients_admitted = True
        self._calls_in_flight = 0
        self._threads = []

    def rng_for(self, purpose):
        """Each purpose draws from a stream of its own, so that a change to one disturbs the others little."""
        return random.Random(f"{self.setup.seed} {purpose}")

    def liking(self, name):
        """A weight that lasts for the run, so that each seed dwells on a few deeds and a few methods."""
        return self.rng_for(f"liking {name}").choice([0.2, 1, 1, 5])

    def play(self, script):
        director = self.scheduler.thread(self._direct, script)
        while not director.dead:
            self.scheduler.step()
            if not self.scheduler.events % _EVENTS_BETWEEN_COLLECTIONS:
                gc.collect()
                if self.scheduler.events >= _MOST_EVENTS:
                    self.violate(Kind.NO_REST, f"still at work after {_MOST_EVENTS:,} events")
                    break
        self.trace.add("end", f"after {self.scheduler.events:,} events")
        by_key = defaultdict(list)
        for operation in self.history:
            by_key[operation.key].append(operation)
        self.violations += filter(None, map(model.judge, by_key.values()))
        self.violations += self.curators.violations() if self.curators else ()
        self.violations.sort(key=lambda violation: violation.moment)

    def storms(self):
        setup = self.setup
        for number in range(setup.clients):
            self.start(User(self, f"client{number}").work)
        self.start(User(self, "trickler").trickle)
        self.start(self.operator.look_after)
        if setup.curators:
            self.curators = Curators(self)
            self.curators.start()
        for name in setup.faults:
            self.start(self._inflict, name)
        self.scheduler.sleep(setup.storm_seconds)
        self.scheduler.slack = _LULL_SLACK_SECONDS
        self.scheduler.sleep(setup.lull_seconds)
        self.scheduler.slack = 0.0
        self.scheduler.sleep(setup.storm_seconds)

    def start(self, function, *arguments):
        """A thread that the end of the run waits for."""
        self._threads.append(self.scheduler.thread(function, *arguments))

    def wait(self, seconds):
        """Returns early, and False, once the faults are to stop."""

        def subscribe(wake):
            self.scheduler.after(seconds, wake)
            self.on_calm.append(wake)

        if not self.calm:
            self.scheduler.block(subscribe)
        return not self.calm

    def pause(self, seconds):
        """A `wait` that sleeps through the lull."""
        if self.scheduler.now + seconds >= self.lull_start and self.scheduler.now < self._lull_end():
            seconds += self._lull_end() - max(self.scheduler.now, self.lull_start)
        return self.wait(seconds)

    @contextmanager
    def admitted(self):
        while not self.clients_admitted:
            self.scheduler.sleep(2.0)
        self._calls_in_flight += 1
        try:
            yield
        finally:
            self._calls_in_flight -= 1

    def shut_out_clients(self):
        self.clients_admitted = False
        for _ in range(_SHUT_OUT_SECONDS):
            if self._calls_in_flight:
                self.scheduler.sleep(1.0)

    def fired(self, name, text):
        self.counts["fault", name] += 1
        self.trace.add("fault", text)

    def strikes(self, name, rng):
        """For a fault that a client commits."""
        if strikes := rng.random() < 0.5 and name in self.setup.faults and not self.calm:
            self.fired(name, name)
        return strikes

    def audit(self):
        for key in KEYS:
            if error := self.auditor.get(key, whole=True):
                self.violate(Kind.LOST, str(error), key)
        if self.curators:
            self.curators.audit()

    def violate(self, kind, text, key=None, since=None):
        if since is None:
            done = (op for op in self.history if op.key == key and op.writes and op.outcome == "done")
            since = max((op.start for op in done), default=0.0)
        self.violations.append(Violation(kind, text, self.scheduler.now, key, since))

    def close(self):
        self.cluster.close()
        self.scheduler.close()
        self.cluster = self.operator = self.auditor = self.curators = self._threads = self.on_calm = None
        gc.collect()

    def _lull_end(self):
        return self.lull_start + self.setup.lull_seconds

    def _inflict(self, name):
        rng, count = self.rng_for(f"fault {name}"), 0
        while self.pause(rng.expovariate(1 / self.setup.faults[name])):
            count += 1
            self.start(FAULTS[name], Strike(self, name, self.rng_for(f"fault {name} {count}")))

    def _direct(self, script):
        rest.watch_deletions(self)
        self.scheduler.sleep(_START_SECONDS)
        script(self)
        self.calm = True
        self.trace.add("fault", "the faults stop")
        for wake in self.on_calm:
            wake()
        for _ in range(_ENDING_SECONDS // 5):
            self.scheduler.sleep(5)
            self.operator.recover_if_lost()
            if all(thread.dead for thread in self._threads):
                break
        else:
            self.violate(Kind.NO_REST, "a call never returned")
        ending = self.rng_for("ending")
        self.operator.finish(pack=ending.random() < 0.5)
        if self.clients_admitted:
            self.audit()
            if not self.violations and ending.random() < 0.5:
                self.operator.rehearse_recovery()


@contextmanager
def _collecting_by_hand():
    """Also keeps quiet about the coroutines that a run leaves unfinished."""
    was_enabled = gc.isenabled()
    gc.disable()
    gc.freeze()
    with mock.patch.object(sys, "unraisablehook", lambda _: None), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        hooks = sys.get_asyncgen_hooks()
        try:
            yield
        finally:
            sys.set_asyncgen_hooks(*hooks)
            gc.unfreeze()
            if was_enabled:
                gc.enable()
