"""What a fault is handed: its own randomness, ways to choose a victim and a moment, and the trace."""

import math
from contextlib import contextmanager

from tests.simulator.judge import notes

# By name.
FAULTS = {}
# For the moment that it is waiting for.
_PATIENCE_SECONDS = 60.0


def fault(function):
    FAULTS[function.__name__.replace("_", "-")] = function
    return function


class Strike:
    def __init__(self, run, name, rng):
        self.run, self.cluster, self.rng = run, run.cluster, rng
        self._name = name

    def fired(self, text):
        """Only this counts a fault: one that found no victim, or whose moment never came, did not happen."""
        self.run.fired(self._name, text)

    def seconds(self):
        """Mostly a few; and if the run has a lull ahead, sometimes right through it."""
        seconds = math.exp(self.rng.uniform(math.log(0.5), math.log(120)))
        if (until_lull := self.run.lull_start - self.run.scheduler.now) > 0 and self.rng.random() < 0.15:
            seconds += until_lull + self.run.setup.lull_seconds
        return seconds

    def last(self, text, seconds=None, *, sick=()):
        """Count it, and wait while it lasts. Status has to speak of the disks of the `sick` hosts."""
        seconds = seconds or self.seconds()
        self.fired(f"{text}, for {seconds:,.1f} s")
        notes.wait_and_expect(self.run, seconds, sick)

    def hosts(self, *roles):
        """One, a rack's, or any number."""
        hosts = self.cluster.having(self.rng.choice(roles))
        first, spread = self.rng.choice(hosts), self.rng.random()
        if spread < 0.5:
            return [first]
        if spread < 0.7 and first.rack:
            return [
                host for host in self.cluster.hosts.values() if host.rack == first.rack and host.role in roles
            ]
        return self.rng.sample(hosts, self.rng.randint(1, len(hosts)))

    def at(self, arm, action):
        """Wait for a moment that `arm` watches for, and do `action` right then. Returns whether it came."""
        state = ["waiting"]

        def subscribe(wake):
            def spring(*arguments):
                if state == ["waiting"] and not self.run.calm:
                    state[0] = "sprung"
                    action(*arguments)
                    wake()

            def expire():
                if state == ["waiting"]:
                    state[0] = "expired"
                    wake()

            arm(spring)
            self.run.scheduler.after(_PATIENCE_SECONDS, expire)
            self.run.on_calm.append(expire)

        self.run.scheduler.block(subscribe)
        return state == ["sprung"]

    def trap(self, function):
        """Hand it the next call of some method. How rare a method's calls are does not count against it."""
        network = self.cluster.network
        methods = sorted(network.calls)
        [method] = self.rng.choices(methods, [self.run.liking(name) ** 2 for name in methods])
        network.traps.append((method, function))

    def at_a_call(self, action):
        return self.at(self.trap, action)

    @contextmanager
    def stopped(self, hosts):
        for host in hosts:
            self.cluster.stop(host)
        yield
        for host in hosts:
            self.cluster.restart(host)


def names(hosts):
    return ", ".join(host.name for host in hosts)
