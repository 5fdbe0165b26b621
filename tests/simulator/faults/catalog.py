"""Faults of the catalog."""

from tests.simulator.faults.strike import fault


def _at_a_write(strike, action):
    """Before one of the next few transactions that write: now, or once some call has been made."""
    catalog, count = strike.cluster.catalog, int(strike.rng.expovariate(1 / 2))
    if strike.rng.random() < 0.7 and not strike.at_a_call(lambda call: None):
        return False
    return strike.at(lambda spring: catalog.writes.arm(count, spring), action)


@fault
def catalog_full(strike):
    catalog = strike.cluster.catalog

    def fill():
        catalog.full += 1

    if _at_a_write(strike, fill):
        strike.last("the catalog's disk is full")
        catalog.full -= 1


@fault
def lost_commit_answer(strike):
    def lose():
        strike.cluster.catalog.answers_to_lose.append(lambda: strike.fired("the answer to a commit is lost"))

    _at_a_write(strike, lose)


def lose_catalog(strike):
    run = strike.run
    strike.cluster.catalog.lose()
    run.catalog_is_whole = run.catalog_is_old = False
    run.catalog_losses += 1


@fault
def catalog_lost(strike):
    if not strike.run.catalog_is_old:
        with strike.stopped(strike.cluster.having("coordinator")):
            lose_catalog(strike)
            strike.last("the catalog is lost; coordinators down", strike.rng.uniform(1, 10))


@fault
def old_catalog(strike):
    """It serves no client, since it lists what was deleted. Then, as the runbook says, it is moved away."""
    run, coordinators = strike.run, strike.cluster.having("coordinator")
    copy, age = strike.cluster.catalog.copy(), strike.seconds()
    if not (run.wait(age) and run.catalog_is_whole):
        return
    with strike.stopped(coordinators):
        run.catalog_is_whole, run.catalog_is_old = False, True
        run.catalog_losses += 1
        run.shut_out_clients()
        strike.cluster.catalog.restore(copy)
    strike.last(f"the catalog is a copy {age:,.1f} s old", strike.rng.uniform(5, 40))
    with strike.stopped(coordinators):
        lose_catalog(strike)
        run.trace.add("operator", "moves the old catalog away")
