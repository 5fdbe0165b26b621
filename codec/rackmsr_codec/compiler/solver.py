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


def recover(circuit: Circuit, unknown: Sequence[Member], known: Known) -> list[Vector]:
    """The vectors of the unknown members of a code that has one check for each. List the wanted first."""
    if len({_group_of(member) for member in unknown}) == 1:
        return _recover_one_group(circuit, unknown, known)
    return solve(circuit, unknown, syndromes(circuit, known, len(unknown)))


def syndromes(circuit: Circuit, known: Known, checks: int, start: Sequence[Vector] = ()) -> list[Vector]:
    """For each check, the sum of the known members' terms, added to `start` if that is given."""
    by_layer = [
        circuit.product(*_terms(known, checks, layer), [vector[layer] for vector in start])
        for layer in range(len(known[0][1]))
    ]
    return [list(vector) for vector in zip(*by_layer, strict=True)]


def solve(circuit: Circuit, unknown: Sequence[Member], sums: Sequence[Vector]) -> list[Vector]:
    """The vectors of the unknown members, from as many syndromes.

    The group listed first is found first and without the others, so list the wanted members first.
    """
    groups: dict[tuple[int, int], list[Member]] = {}
    for member in unknown:
        groups.setdefault(_group_of(member), []).append(member)
    solved = dict(_solve_groups(circuit, list(groups.values()), sums))
    return [solved[member] for member in unknown]


def _group_of(member: Member) -> tuple[int, int]:
    return member.stride, len(member.points)


def _terms(known: Known, checks: int, layer: int) -> tuple[Matrix, list[Row]]:
    """The known rows that enter a layer's checks, and a column of coefficients for each."""
    points, scales, sources = [], [], []
    for member, vector in known:
        own = member.digit(layer)
        for digit in range(len(member.points)) if own == member.coupled else (own,):
            if (source := vector[layer + (digit - own) * member.stride]) != ZERO:
                points.append(member.points[digit])
                scales.append(member.scales[digit])
                sources.append(source)
    return field.vandermonde(points, checks, scales), sources


def _recover_one_group(circuit: Circuit, group: Sequence[Member], known: Known) -> list[Vector]:
    """Block elimination along each line, with a layer to a block, folded into the known terms.

    The sums over the known members then come out nearly solved, and the few symbols that tie the layers
    together are all that is left to multiply. Encoding usually takes this way.
    """
    size, slices = len(group), len(group[0].points)
    # blocks[i, j] holds the checks of layer i on the symbols of layer j.
    blocks = local_checks(group, size).reshape(size, slices, size, slices).transpose(1, 3, 0, 2).copy()
    for pivot in range(slices):
        if not field.is_invertible(blocks[pivot, pivot]):
            return solve(circuit, group, syndromes(circuit, known, size))
        for right in range(pivot + 1, slices):
            blocks[pivot, right] = field.solve(blocks[pivot, pivot], blocks[pivot, right])
            for below in range(pivot + 1, slices):
                blocks[below, right] ^= field.product(blocks[below, pivot], blocks[pivot, right])

    solved: dict[int, list[Row]] = {}
    for line in _lines(group[0], len(known[0][1])):
        for digit, layer in enumerate(line):
            terms, sources = _terms(known, size, layer)
            matrix = field.solve(
                blocks[digit, digit], np.concatenate([terms, *blocks[digit, :digit]], axis=1)
            )
            solved[layer] = circuit.product(
                matrix, sources + [row for at in line[:digit] for row in solved[at]]
            )
        for digit in reversed(range(slices - 1)):
            later = [row for at in line[digit + 1 :] for row in solved[at]]
            matrix = np.concatenate(blocks[digit, digit + 1 :], axis=1)
            solved[line[digit]] = circuit.product(matrix, later, solved[line[digit]])
    return [[solved[layer][index] for layer in range(len(solved))] for index in range(size)]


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
    identity = np.eye(len(recurrence), dtype=np.uint8)
    coefficients = recurrence.reshape(len(identity), -1, len(identity)).swapaxes(0, 1)
    inverses = []
    for point in member.points:
        value = identity
        for coefficient in coefficients[::-1]:
            value = field.PRODUCTS[point].take(value) ^ coefficient
        inverses.append(field.solve(value, identity))
    result = list(vector)
    for line in lines:
        along = slice(line.start, line.stop, line.step)
        result[along] = circuit.product(inverses[member.digit(line.start)], vector[along])
    return result
