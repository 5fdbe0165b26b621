"""Between a rack's shards and its words, when a filter drops some shards and others cannot be read."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rackmsr_codec import field
from rackmsr_codec.checks import Rack
from rackmsr_codec.compiler.circuit import Circuit
from rackmsr_codec.compiler.solver import Vector
from rackmsr_codec.field import Matrix


class _Elimination(NamedTuple):
    """For the layers of one digit. The columns stand for the rack's first u words, then its survivors."""

    shards: Matrix
    """Row g gives the shard of node g, if that is unread and the filter does not drop it."""
    words: Matrix
    """Row w gives word w."""


class RackWords:
    """The words w = 0 … u − 1 of one rack, for the filters X^w · z, where z has these roots.

    In a layer, let m unread shards be left in the words. The first m words and the survivors determine
    them, as their weights form a Vandermonde matrix with scaled columns. So each of those shards, and each
    later word, is a sum of two parts: one that the first m words give, and one that the survivors give.
    """

    def __init__(
        self, circuit: Circuit, rack: Rack, unread: Sequence[int] = (), roots: Sequence[int] = ()
    ) -> None:
        self._circuit = circuit
        self._rack = rack
        self._size = len(rack.nodes)
        self._unread = unread
        self._roots = roots

    def partial(self, survivors: Sequence[Vector]) -> list[Vector]:
        """The survivors' part of every word, which is all of it if the filter drops each unread shard."""
        return self._by_layer([each.words[:, self._size :] for each in self._by_digit], survivors)

    def complete(
        self, word: int, partial: Vector, earlier: Sequence[Vector], layers: Sequence[int]
    ) -> Vector:
        """A word in some layers, from the survivors' part of it and the first words in the same layers."""
        if not (earlier and self._unread):
            return partial
        lines = [each.words[word : word + 1, : len(earlier)] for each in self._by_digit]
        digit = self._rack.nodes[0].digit
        return [
            self._circuit.product(lines[digit(layer)], sources, [row])[0]
            for layer, row, *sources in zip(layers, partial, *earlier, strict=True)
        ]

    def shards(
        self, nodes: Sequence[int], words: Sequence[Vector] = (), survivors: Sequence[Vector] = ()
    ) -> list[Vector]:
        """The shards of some unread nodes. Given only the first words or only the survivors, their part."""
        columns = [*range(len(words)), *range(self._size, self._size + len(survivors))]
        matrices = [each.shards[np.ix_(nodes, columns)] for each in self._by_digit]
        return self._by_layer(matrices, [*words, *survivors])

    @cached_property
    def _by_digit(self) -> list[_Elimination]:
        return [self._eliminate(digit) for digit in range(len(self._rack.nodes[0].points))]

    def _eliminate(self, digit: int) -> _Elimination:
        size, weights = self._size, self._rack.weights(digit, self._roots)
        unknown = [node for node in self._unread if weights[0, node]]
        read = weights[:, [node for node in range(size) if node not in self._unread]]
        words = np.concatenate([np.zeros((size, size), np.uint8), read], axis=1)
        shards = np.zeros_like(words)
        if count := len(unknown):
            first = words[:count] ^ np.eye(count, words.shape[1], dtype=np.uint8)
            shards[unknown] = field.solve(weights[:count, unknown], first)
            words ^= field.product(weights[:, unknown], shards[unknown])
        return _Elimination(shards, words)

    def _by_layer(self, matrices: Sequence[Matrix], vectors: Sequence[Vector]) -> list[Vector]:
        """Multiply the vectors' rows in each layer by the matrix for the rack's digit there."""
        digit = self._rack.nodes[0].digit
        results = [
            self._circuit.product(matrices[digit(layer)], sources)
            for layer, sources in enumerate(zip(*vectors, strict=True))
        ]
        return [list(vector) for vector in zip(*results, strict=True)]
