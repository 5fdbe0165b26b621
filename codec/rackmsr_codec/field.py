"""Small matrices over GF(2^8) with the polynomial 0x11D, for compiling programs. Addition is XOR."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rackmsr_codec.kernel import _native

Matrix: TypeAlias = NDArray[np.uint8]

ORDER = 256
GENERATOR = 2

PRODUCTS: Matrix = np.frombuffer(_native.products(), np.uint8).reshape(ORDER, ORDER)


def _power_table() -> Matrix:
    table = np.ones((ORDER, ORDER), np.uint8)
    elements = np.arange(ORDER)
    for exponent in range(1, ORDER):
        table[exponent] = PRODUCTS[table[exponent - 1], elements]
    return table


_POWERS = _power_table()


def multiply(a: int, b: int) -> int:
    return int(PRODUCTS[a, b])


def power(base: int, exponent: int) -> int:
    """base^exponent for 0 ≤ exponent < 256, with 0^0 = 1."""
    return int(_POWERS[exponent, base])


def root_of_unity(order: int) -> int:
    """θ = ξ^(255 / order), for an order that divides 255."""
    return power(GENERATOR, (ORDER - 1) // order)


def vandermonde(points: Sequence[int], rows: int, scales: Sequence[int] | None = None) -> Matrix:
    """The matrix with scales[j] · points[j]^t in row t and column j."""
    powers = _POWERS[:rows].take(points, axis=1)
    return powers if scales is None else PRODUCTS[powers, np.array(scales, np.intp)]


def product(left: Matrix, right: Matrix) -> Matrix:
    result: Matrix = np.bitwise_xor.reduce(PRODUCTS[left[:, :, None], right], axis=1)
    return result


def is_invertible(square: Matrix) -> bool:
    return _native.reduce(square.copy(), len(square))


def solve(square: Matrix, right: Matrix) -> Matrix:
    """square⁻¹ · right. Raises ZeroDivisionError if `square` is singular."""
    size = len(square)
    joined = np.ascontiguousarray(np.concatenate([square, right], axis=1))
    if not _native.reduce(joined, size):
        raise ZeroDivisionError(f"a {size} × {size} matrix is singular")
    return joined[:, size:]


def invert(square: Matrix) -> Matrix:
    return solve(square, np.eye(len(square), dtype=np.uint8))
