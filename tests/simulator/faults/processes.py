"""Faults of processes and of their clocks."""

from tests.simulator.faults.strike import fault, names

_ROLES = ("node", "relayer", "coordinator")
_JUMP_SECONDS = (10, 600, 2 * 3600, 365 * 86_400)


def at_any_step(strike, action):
    """Does `action` to some hosts, now or a few steps into some call of theirs. Returns the hosts."""
    victims, rng = [], strike.rng

    def hit(hosts):
        victims.extend(hosts)
        for host in hosts:
            action(host)

    def arm(spring):
        def on_call(call):
            ends = [end for end in (call.caller, call.callee) if end and end.name in strike.cluster.hosts]
            if ends:
                host = strike.cluster.hosts[rng.choice(ends).name]
                wire = host.disk.operations if host.disk and rng.random() < 0.5 else host.process.steps
                wire.arm(int(rng.expovariate(1 / 8)), lambda: spring([host]))

        strike.trap(on_call)

    if rng.random() < 0.5:
        hit(strike.hosts(*_ROLES))
    else:
        strike.at(arm, hit)
    return victims


@fault
def kill(strike):
    if hosts := at_any_step(strike, strike.cluster.stop):
        strike.last(f"killed: {names(hosts)}")
        for host in hosts:
            strike.cluster.restart(host)


@fault
def freeze(strike):
    frozen = []

    def stop(host):
        host.process.freeze()
        frozen.append(host.process)

    if hosts := at_any_step(strike, stop):
        strike.last(f"frozen: {names(hosts)}")
        for process in frozen:
            process.thaw()


def _shift_clocks(strike, seconds):
    hosts = strike.hosts("coordinator", "coordinator", "node", "relayer")
    for host in hosts:
        host.clock.offset += seconds
    strike.last(f"clock off by {seconds:+,.1f} s: {names(hosts)}")
    for host in hosts:
        host.clock.offset -= seconds


@fault
def clock_skew(strike):
    _shift_clocks(strike, strike.rng.uniform(-2, 2))


@fault
def clock_ahead(strike):
    _shift_clocks(strike, strike.rng.choice(_JUMP_SECONDS))


@fault
def clock_behind(strike):
    _shift_clocks(strike, -strike.rng.choice(_JUMP_SECONDS))
