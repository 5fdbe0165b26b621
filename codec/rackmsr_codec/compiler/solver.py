"""Solves parity checks for the unknown members, one group at a time.

The known members are summed into syndromes, one for each check and layer. The unknown members of one
group, δ of them, satisfy a linear recurrence of order δ in the check number t, whose coefficients are
s̄ × s̄ matrices acting on that group's digit. Filtering the syndromes through it removes the group and
leaves δ fewer checks of the same shape on the other groups. So no matrix is ever larger than one
group's, however many layers the loss ties together.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np

from rackmsr_codec import field
from rackmsr_codec.checks import Member, local_checks
from rackmsr_codec.compiler.circuit import ZERO, Circuit, Row
from rackmsr_codec.field import Matrix

Vector: TypeAlias = list[Row]
"""One row for each layer."""

Known: TypeAlias = Sequence[tuple[Member, Vector]]


def syndromes(circuit: Circuit, known: Known, checks: int, start: Sequence[Vector] = ()) -> list[Vector]:
    """For each check, the sum of the known members' terms, added to `start` if that is given."""
    by_layer = []
    for layer in range(len(known[0][1])):
        points, scales, sources = [], [], []
        for member, vector in known:
            own = member.digit(layer)
            for digit in range(len(member.points)) if own == member.coupled else (own,):
                if (source := vector[layer + (digit - own) * member.stride]) != ZERO:
                    points.append(member.points[digit])
                    scales.append(member.scales[digit])
                    sources.append(source)
        sums = [vector[layer] for vector in start] or [ZERO] * checks
        if sources:
            sums = circuit.product(field.vandermonde(points, checks, scales), sources, sums)
        by_layer.append(sums)
    return [list(vector) for vector in zip(*by_layer, strict=True)]


def solve(circuit: Circuit, unknown: Sequence[Member], sums: Sequence[Vector]) -> list[Vector]:
    """The vectors of the unknown members, from as many syndromes.

    The group listed first is found first and without the others, so list the wanted members first.
    """
    groups: dict[tuple[int, int], list[Member]] = {}
    for member in unknown:
        groups.setdefault((member.stride, len(member.points)), []).append(member)
    solved = dict(_solve_groups(circuit, list(groups.values()), sums))
    return [solved[member] for member in unknown]


def _solve_groups(circuit: Circuit, groups: Sequence[Sequence[Member]], sums: Sequence[Vector]) -> Known:
    *others, group = groups
    order, slices = len(group), len(group[0].points)
    lines = list(_lines(group[0], len(sums[0])))
    checks = local_checks(group, order + 1)
    square, following = checks[:-slices], checks[-slices:]

    solved: Known = []
    if others:
        recurrence = field.solve(square.T, following.T).T
        filtered = [
            _apply(circuit, recurrence, lines, sums[first : first + order], sums[first + order])[0]
            for first in range(len(sums) - order)
        ]
        solved = [
            (member, _unfilter(circuit, recurrence, lines, member, vector))
            for member, vector in _solve_groups(circuit, others, filtered)
        ]
        sums = syndromes(circuit, solved, order, sums[:order])
    return [*solved, *zip(group, _apply(circuit, field.invert(square), lines, sums), strict=True)]


def _lines(member: Member, layers: int) -> Iterator[range]:
    """The sets of layers that differ only in the member's digit."""
    for layer in range(layers):
        if member.digit(layer) == 0:
            yield range(layer, layer + member.stride * len(member.points), member.stride)


def _apply(
    circuit: Circuit,
    matrix: Matrix,
    lines: Sequence[range],
    vectors: Sequence[Vector],
    addend: Vector | None = None,
) -> list[Vector]:
    """Multiply along every line, with rows and columns numbered as in `local_checks`."""
    slices = len(lines[0])
    results = [[ZERO] * len(vectors[0]) for _ in range(len(matrix) // slices)]
    for line in lines:
        along = slice(line.start, line.stop, line.step)
        sources = list(chain.from_iterable(vector[along] for vector in vectors))
        rows = circuit.product(matrix, sources, addend[along] if addend else None)
        for index, result in enumerate(results):
            result[along] = rows[index * slices : (index + 1) * slices]
    return results


def _unfilter(
    circuit: Circuit, recurrence: Matrix, lines: Sequence[range], member: Member, vector: Vector
) -> Vector:
    """Undo the filter, which multiplied a symbol with point p by its characteristic polynomial at p."""
    slices = len(recurrence)
    polynomial = np.concatenate([recurrence, np.eye(slices, dtype=np.uint8)], axis=1).reshape(
        slices, -1, slices
    )
    powers = field.vandermonde(member.points, polynomial.shape[1])
    inverses = [
        field.invert(np.bitwise_xor.reduce(field.PRODUCTS[polynomial, column[:, None]], axis=1))
        for column in powers.T
    ]
    result = list(vector)
    for line in lines:
        along = slice(line.start, line.stop, line.step)
        result[along] = circuit.product(inverses[member.digit(line.start)], vector[along])
    return result
