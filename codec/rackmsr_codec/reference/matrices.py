"""The matrices from which every parity check is built (Section II of the paper).

A shard is a column of l = s̄^ñ symbols. Index i is its *layer*, and has one base-s̄ digit i_a for each
group a, least significant first. A kernel says how one digit behaves; the blow-up repeats the kernel
for every value of the other digits.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
from galois import FieldArray

Field = type[FieldArray]

_REMEMBERED_SELECTIONS = 64


def identity(field: Field, size: int) -> FieldArray:
    """I."""
    return cast(FieldArray, field.Identity(size))


def beside(blocks: Sequence[FieldArray]) -> FieldArray:
    """[A B …]."""
    return cast(FieldArray, np.concatenate(blocks, axis=1))


def above(blocks: Sequence[FieldArray]) -> FieldArray:
    """A over B over …."""
    return cast(FieldArray, np.concatenate(blocks, axis=0))


def times(left: FieldArray, *others: FieldArray) -> FieldArray:
    """A·B·…. The `@` of galois gives the same, but compiles for seconds and cannot skip A's zeros."""
    if not others:
        return left
    right = times(*others)
    if left.shape[1] != len(right):
        raise ValueError(f"cannot multiply a matrix of shape {left.shape} by one of shape {right.shape}")
    rows, columns = np.nonzero(left)
    result = type(left).Zeros((len(left), right.shape[1]))
    np.add.at(result, rows, left[rows, columns][:, None] * right[columns])
    return cast(FieldArray, result)


def solve(matrix: FieldArray, right_side: FieldArray) -> FieldArray:
    """X with matrix · X = right_side, for a square matrix. Raises LinAlgError if it is singular."""
    size = len(matrix)
    reduced = beside([matrix, right_side]).row_reduce(ncols=size)
    if reduced[size - 1, size - 1] == 0:
        raise np.linalg.LinAlgError(f"the {size} × {size} matrix is singular")
    return cast(FieldArray, reduced[:, size:])


def invertible(matrices: Sequence[FieldArray]) -> list[bool]:
    """Whether each of these square matrices, all of one size, has full rank.

    Gaussian elimination on all of them at once: one call of galois for each would take minutes
    over the thousands of local constraints of a large group.
    """
    stack = above([matrix[None] for matrix in matrices])
    each = np.arange(len(stack))
    while stack.shape[1] > 1:
        pivots = np.argmax(stack[:, :, 0] != 0, axis=1)
        pivot_rows = stack[each, pivots][:, None, :]
        stack[each, pivots] = stack[:, 0]
        # A column with no pivot makes the rest of its matrix zero, to the last entry.
        stack = stack[:, 1:, 1:] * pivot_rows[:, :, :1] - stack[:, 1:, :1] * pivot_rows[:, :, 1:]
    return [entry != 0 for entry in stack.flatten().tolist()]


def kronecker(left: FieldArray, right: FieldArray) -> FieldArray:
    """A ⊗ B."""
    products = left[:, None, :, None] * right[None, :, None, :]
    return cast(FieldArray, products.reshape(len(left) * len(right), -1))


def box_product(left: FieldArray, right: FieldArray, blocks: int) -> FieldArray:
    """A ⊠ B: cut B into `blocks` × `blocks` equal parts, and replace each part P with A ⊗ P."""
    height, width = right.shape[0] // blocks, right.shape[1] // blocks
    parts = cast(FieldArray, right.reshape(blocks, height, blocks, width))
    return above([beside([kronecker(left, parts[i, :, j]) for j in range(blocks)]) for i in range(blocks)])


def powers(points: FieldArray, count: int) -> FieldArray:
    """The Vandermonde matrix whose column j is L(x_j) = (1, x_j, …, x_j^(count − 1))."""
    return cast(FieldArray, points[None, :] ** np.arange(count)[:, None])


def kernel(member: int, points: FieldArray, checks: int) -> FieldArray:
    """φ_b(x) for b = `member`: s̄ × s̄ blocks, each a column of `checks` symbols.

    L(x_j) lies on the diagonal. Block row b also holds −L(x_j) in every other column, which couples
    the layers. Member b = s̄ has no such row. With s̄ = 2:

        φ_0 = | L(x_0)  −L(x_1) |     φ_1 = |  L(x_0)    0    |     φ_2 = | L(x_0)    0    |
              |   0      L(x_1) |           | −L(x_0)  L(x_1) |           |   0     L(x_1) |
    """
    slices = len(points)
    signs = identity(type(points), slices)
    if member < slices:
        signs[member] = -type(points).Ones(slices)
        signs[member, member] = 1
    blocks = signs[:, None, :] * powers(points, checks)[None, :, :]
    return cast(FieldArray, blocks.reshape(slices * checks, slices))


def blow_up(matrix: FieldArray, slices: int, group: int, groups: int) -> FieldArray:
    """Ψ_a(U) = I ⊗ (I ⊠ U) for a = `group`: U, of s̄ × s̄ blocks, acts on digit a and on no other."""
    field = type(matrix)
    lower_digits = identity(field, slices**group)
    higher_digits = identity(field, slices ** (groups - group - 1))
    return kronecker(higher_digits, box_product(lower_digits, matrix, slices))


@lru_cache(_REMEMBERED_SELECTIONS)
def selection(field: Field, slices: int, group: int, groups: int, member: int) -> FieldArray:
    """R_{a,b}, of l/s̄ × l: picks the layers with i_a = b, or for b = s̄ sums the layers over i_a.

    The result is shared: copy it before changing it.
    """
    row = identity(field, slices)[member : member + 1] if member < slices else field.Ones((1, slices))
    lower_digits = identity(field, slices**group)
    higher_digits = identity(field, slices ** (groups - group - 1))
    return kronecker(higher_digits, kronecker(row, lower_digits))
