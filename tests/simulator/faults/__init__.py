"""Every fault. Each is a function of a `Strike`, and runs in a thread of its own from start to end."""

from tests.simulator.faults import calls, catalog, disks, people, processes
from tests.simulator.faults.strike import FAULTS, Strike

__all__ = ["FAULTS", "Strike", "calls", "catalog", "disks", "people", "processes"]
