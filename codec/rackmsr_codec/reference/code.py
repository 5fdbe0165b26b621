"""A code as its parity-check matrix, and the rack codes hidden inside it."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import cast

import numpy as np
from galois import FieldArray

from rackmsr_codec.reference import coefficients as choice
from rackmsr_codec.reference.matrices import Field, above, beside, blow_up, identity, kernel, solve, times
from rackmsr_codec.reference.parameters import Parameters


class ReferenceCode:
    """The codewords (c_0, …, c_{n−1}) with Σ H_i·c_i = 0.

    A shard is a field array of shape (l, m), whose m columns are independent; a codeword has shape
    (n, l, m). Coefficients are searched for when none are given. Given ones are checked, and raise
    ValueError when invalid; `check=False` skips that, to study bad ones or to save the time.
    The matrices that the methods return are shared: copy one before changing it.
    """

    def __init__(
        self,
        parameters: Parameters,
        field: Field,
        coefficients: Sequence[int] | FieldArray | None = None,
        *,
        check: bool = True,
    ) -> None:
        self.parameters = parameters
        self.field = field
        self.additive = choice.is_additive(field, parameters.nodes_per_rack)
        self.coefficients = choice.search(parameters, field) if coefficients is None else field(coefficients)
        if check and coefficients is not None:
            choice.check(parameters, self.coefficients)
        # Repairs ask for the same few matrices again and again, and galois is slow to build them.
        self._rack_check = cache(self._build_rack_check)
        self._scaling = cache(self._build_scaling)

    @cached_property
    def parity_checks(self) -> list[FieldArray]:
        """H_i = Ψ_a(φ_b(points of node i)) for every node, each of r·l × l."""
        return [
            self._blow_up(rack, kernel(self.parameters.place(rack)[1], points, self.parameters.parities))
            for rack in range(self.parameters.racks)
            for points in self._node_points(rack)
        ]

    def is_codeword(self, shards: FieldArray) -> bool:
        """Whether these n shards satisfy every parity check."""
        if len(shards) != self.parameters.nodes:
            raise ValueError(f"a codeword has {self.parameters.nodes} shards, not {len(shards)}")
        return not np.any(self._syndrome(dict(enumerate(shards))))

    def encode(self, data: FieldArray) -> FieldArray:
        """The codeword whose first k shards are `data`."""
        if len(data) != self.parameters.k:
            raise ValueError(f"data must have {self.parameters.k} shards, not {len(data)}")
        return self.decode(dict(enumerate(data)))

    def decode(self, shards: Mapping[int, FieldArray]) -> FieldArray:
        """The whole codeword, from the k lowest-numbered of these shards.

        Raises ValueError given fewer than k, and LinAlgError if unchecked coefficients cannot do it.
        """
        nodes, k = range(self.parameters.nodes), self.parameters.k
        if len(shards) < k:
            raise ValueError(f"decoding needs {k} shards, not {len(shards)}")
        known = {node: shards[node] for node in sorted(shards)[:k]}
        erased = [node for node in nodes if node not in known]
        syndrome = self._syndrome(known)
        solution = solve(beside([self.parity_checks[node] for node in erased]), -syndrome)
        known.update(zip(erased, solution.reshape(len(erased), -1, solution.shape[1]), strict=True))
        return above([known[node][None] for node in nodes])

    def rack_parity_check(self, rack: int, word: int) -> FieldArray:
        """H̄_x = Ψ_a(φ_b(rack points)). For each w the rack words satisfy Σ H̄_x·c̄_x(w) = 0."""
        return self._rack_check(rack, self.parameters.rack_checks(word))

    def word_weights(self, rack: int, word: int) -> list[FieldArray]:
        """For each position g, the diagonal l × l matrix that scales layer i by p(x, g, i_a)^w."""
        return [self._scaling(rack, position, word) for position in range(self.parameters.nodes_per_rack)]

    def rack_word(self, rack: int, word: int, rack_shards: FieldArray) -> FieldArray:
        """c̄_x(w), of shape (l, m), from the u shards of rack x."""
        return times(beside(self.word_weights(rack, word)), above(list(rack_shards)))

    def word_factor(self, rack: int, word: int) -> FieldArray:
        """The diagonal D with rack word = D · rack sum, which a helper leaves for the host to apply.

        The paper's points give D = Ψ_a(diag(λ^w)), a being the group of this very rack. The
        extension's points have no common factor, so there D = I.
        """
        if self.additive:
            return identity(self.field, self.parameters.subpacketization)
        return self._scaling(rack, 0, word)

    def rack_sum(self, rack: int, word: int, rack_shards: FieldArray) -> FieldArray:
        """Σ_g θ^(gw)·c_{xu+g}; in the extension, the rack word itself."""
        if self.additive:
            return self.rack_word(rack, word, rack_shards)
        roots_of_unity = choice.node_points(self.field.Ones(1), self.parameters.nodes_per_rack)
        return cast(FieldArray, np.sum(roots_of_unity[:, :, None] ** word * rack_shards, axis=0))

    def _syndrome(self, shards: Mapping[int, FieldArray]) -> FieldArray:
        layers = self.parameters.subpacketization
        for node, shard in shards.items():
            if not 0 <= node < self.parameters.nodes:
                raise ValueError(f"node must be 0 to {self.parameters.nodes - 1}, not {node}")
            if shard.ndim != 2 or len(shard) != layers:
                raise ValueError(f"shard {node} must have shape ({layers}, columns), not {shard.shape}")
        checks = beside([self.parity_checks[node] for node in shards])
        return times(checks, above(list(shards.values())))

    def _own_coefficients(self, rack: int) -> FieldArray:
        return cast(FieldArray, self.coefficients.reshape(self.parameters.racks, -1)[rack])

    def _node_points(self, rack: int) -> FieldArray:
        return choice.node_points(self._own_coefficients(rack), self.parameters.nodes_per_rack)

    def _build_rack_check(self, rack: int, checks: int) -> FieldArray:
        points = choice.rack_points(self._own_coefficients(rack), self.parameters.nodes_per_rack)
        return self._blow_up(rack, kernel(self.parameters.place(rack)[1], points, checks))

    def _build_scaling(self, rack: int, position: int, word: int) -> FieldArray:
        entries = self._node_points(rack)[position] ** word
        return self._blow_up(rack, identity(self.field, len(entries)) * entries)

    def _blow_up(self, rack: int, matrix: FieldArray) -> FieldArray:
        group = self.parameters.place(rack)[0]
        return blow_up(matrix, self.parameters.slices, group, self.parameters.groups)
