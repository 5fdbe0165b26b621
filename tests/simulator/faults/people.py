"""What an operator or a client may do at an awkward moment."""

from contextlib import suppress

from rackmsr import RackmsrError
from tests.simulator.faults.strike import FAULTS, fault

# A client's own doing: it adds a part to an upload that it has completed, and completes it again.
FAULTS["upload-reused"] = lambda strike: None


def _command(strike, command, *arguments):
    strike.fired(f"the operator starts {command}")
    with suppress(RackmsrError):
        strike.run.operator.do(command, *arguments)


@fault
def repair(strike):
    _command(strike, "repair", strike.rng.choice(["auto", "rack", "plain"]))


@fault
def scrub(strike):
    _command(strike, "scrub")


@fault
def pack(strike):
    _command(strike, "pack")


@fault
def rebalance(strike):
    _command(strike, "rebalance", strike.rng.choice([0, 500]))


@fault
def recover(strike):
    """On a catalog that lacks nothing."""
    if strike.run.catalog_is_whole:
        strike.fired("the operator starts a needless recovery")
        with suppress(RackmsrError):
            strike.run.operator.recover()


@fault
def add(strike):
    rack = strike.rng.choice([None, *(host.rack for host in strike.cluster.having("relayer"))])
    operator = strike.run.operator
    if operator.may_add() and rack not in operator.leaving:
        strike.fired(f"the operator adds {f'a node to {rack}' if rack else 'a rack'}")
        with suppress(RackmsrError):
            operator.add(rack)


@fault
def drain(strike):
    host, operator = strike.rng.choice(strike.cluster.having("node")), strike.run.operator
    if operator.may_add() and not operator.leaving:
        operator.leaving.append(host.rack if strike.rng.random() < 0.3 else host.name)
        strike.fired(f"the operator decides to drain {operator.leaving[0]}")
