"""Keeps the faults that destroy within what the store promises to survive.

A write is acknowledged with a quorum of shards, so that many less k may then be destroyed. A node counts
as harmed until the operator has scrubbed, repaired and been told "healthy": the store's word, not the truth.
"""

import itertools


class Tolerance:
    def __init__(self, k, write_quorum):
        self._spare = write_quorum - k
        # Old copies bring back what was deleted. Fewer than k of them cannot make it whole.
        self._old_copies_left = k - 1
        self._harms = itertools.count()
        # By node, its latest harm.
        self.harmed = {}

    def covers(self, nodes):
        """Whether the store must do without these too."""
        return len(self.harmed.keys() | set(nodes)) <= self._spare

    def harm(self, nodes, *, old_copy=False):
        """Whether these may be harmed now. If so, they count as harmed."""
        if not self.covers(nodes) or (old_copy and self._old_copies_left < len(nodes)):
            return False
        self._old_copies_left -= old_copy * len(nodes)
        self.harmed |= dict.fromkeys(nodes, next(self._harms))
        return True

    def healed(self, harms):
        """`harms` is what `harmed` held before the scrub began."""
        self.harmed = {node: harm for node, harm in self.harmed.items() if harms.get(node) != harm}
