"""About a minute of fixed seeds, with whatever faults each draws. `make simulate` runs fresh ones."""

import pytest

from tests.simulator.faults import FAULTS
from tests.simulator.run import simulate
from tests.simulator.setup import Setup


@pytest.mark.parametrize("seed", range(1, 13))
def test_a_seed_passes(seed):
    run = simulate(Setup.draw(seed, FAULTS))
    assert not run.violations, f'{run.violations[0]}. Replay: make simulate ARGS="--seed {seed}"'
    assert not run.trace.surprises
