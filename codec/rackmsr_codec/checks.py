"""The parity checks, described one member at a time.

A code's members are its nodes. The rack words of one w form a code of the same shape whose members
are racks, and so do the slices of those words that a repair sends. For every layer i and check t,

    Σ over members [ scale_j · point_j^t · symbol[i], with j the member's digit of i
                     + the same term of each layer that differs from i in that digit, if j = `coupled` ] = 0
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from rackmsr_codec import field
from rackmsr_codec.field import Matrix
from rackmsr_codec.profile import Profile


@dataclass(frozen=True)
class Member:
    """How one vector of symbols, one in each layer, enters the checks."""

    points: tuple[int, ...]
    scales: tuple[int, ...]
    stride: int = 1
    """The place value of the member's digit, which has as many values as there are points."""
    coupled: int | None = None

    def digit(self, layer: int) -> int:
        return layer // self.stride % len(self.points)

    def at_digit(self, digit: int) -> "Member":
        """The member with this one point in every layer."""
        return Member((self.points[digit],), (self.scales[digit],))


def local_checks(members: Sequence[Member], checks: int) -> Matrix:
    """The checks on members of one group, over the s̄ layers that differ only in its digit.

    Row t·s̄ + i is check t of layer i; column m·s̄ + j is member m's symbol in layer j.
    """
    slices = len(members[0].points)
    matrix = np.zeros((checks, slices, len(members), slices), np.uint8)
    digits = np.arange(slices)
    for index, member in enumerate(members):
        terms = field.vandermonde(member.points, checks, member.scales)
        matrix[:, digits, index, digits] = terms
        if member.coupled is not None:
            matrix[:, member.coupled, index] = terms
    return matrix.reshape(checks * slices, -1)


def coset(nodes_per_rack: int, coefficient: int) -> tuple[int, ...]:
    """The points that a coefficient λ gives the nodes of a rack: θ^g · λ, or λ XOR g in an even rack."""
    if nodes_per_rack % 2 == 0:
        return tuple(coefficient ^ node for node in range(nodes_per_rack))
    theta = field.root_of_unity(nodes_per_rack)
    return tuple(field.multiply(field.power(theta, node), coefficient) for node in range(nodes_per_rack))


class Rack:
    """One rack's place in the checks, given its s̄ coefficients."""

    def __init__(self, profile: Profile, index: int, coefficients: Sequence[int]) -> None:
        size, position = profile.nodes_per_rack, index % profile.group_width
        self._coefficients = tuple(coefficients)
        self._cosets = [coset(size, coefficient) for coefficient in coefficients]
        self._rack_points = tuple(reduce(field.multiply, points) for points in self._cosets)
        self._even = size % 2 == 0
        self._stride = profile.digit_stride(index)
        self._coupled = position if position < profile.slices else None
        self.nodes = tuple(
            Member(points, (1,) * profile.slices, self._stride, self._coupled)
            for points in zip(*self._cosets, strict=True)
        )

    def word(self, word: int) -> Member:
        """The rack sum S(x, w) as a member of the code of rack words; its scales turn it into W(x, w)."""
        scales = tuple(1 if self._even else field.power(value, word) for value in self._coefficients)
        return Member(self._rack_points, scales, self._stride, self._coupled)

    def weights(self, digit: int, roots: Sequence[int] = ()) -> Matrix:
        """Row w holds each node's weight in rack sum w, in the layers where the rack has this digit.

        With roots, each weight is multiplied by ∏(p − root) at the node's point p, which filters the word.
        """
        points = self._cosets[digit]
        scales = [reduce(field.multiply, (point ^ root for root in roots), 1) for point in points]
        return field.vandermonde(points if self._even else coset(len(points), 1), len(points), scales)
