"""Records matrix products over symbolic rows, as gates that the kernel has loops for."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import compress
from typing import NamedTuple, TypeAlias

from rackmsr_codec import field
from rackmsr_codec.field import Matrix

Row: TypeAlias = int
"""A sub-chunk that the program will be given or will compute."""

ZERO: Row = 0
"""The row of zeros. Products leave it out, so passing it for an absent input costs nothing."""

MAX_TARGETS = 6

_NONZERO = bytes([0] + [1] * 255)
_THETA = field.root_of_unity(3)
_FOURIER_LINES = [line.tobytes() for line in field.vandermonde((1, _THETA, _THETA ^ 1), 3)]


class Kind(IntEnum):
    """As in kernel/engine.h."""

    PRODUCT = 0
    SUMMED = 1
    FOURIER = 2


class Block(NamedTuple):
    """A dense matrix that one of the kernel's loops can apply. Each line holds one target's coefficients."""

    kind: Kind
    lines: Sequence[bytes]
    coefficients: bytes
    """The lines in the order that the kernel reads them."""
    multiplications: int

    @classmethod
    def of(cls, lines: Sequence[bytes]) -> "Block":
        by_source = bytearray(len(lines) * len(lines[0]))
        for index, line in enumerate(lines):
            by_source[index :: len(lines)] = line
        if _is_sum(lines[0]):
            return cls(Kind.SUMMED, lines, bytes(by_source), len(by_source) - len(lines[0]))
        return cls(Kind.PRODUCT, lines, bytes(by_source), len(by_source))


class Gate(NamedTuple):
    """targets = addends + block · sources. There is an addend for each target, or none at all."""

    block: Block
    targets: Sequence[Row]
    sources: Sequence[Row]
    addends: Sequence[Row]


class _Part(NamedTuple):
    """A block, with the lines and columns of the matrix that it came from."""

    block: Block
    indices: Sequence[int]
    columns: Sequence[int]


_FOURIER = Block(Kind.FOURIER, _FOURIER_LINES, bytes([_THETA]), 1)


class Circuit:
    """A computation being written down. Rows 1, 2, … are the rows of the inputs, in order."""

    def __init__(self, input_rows: Sequence[int]) -> None:
        self.inputs: list[list[Row]] = []
        self.gates: list[Gate] = []
        self._rows = 1
        self._parts: dict[tuple[int, bytes, bytes, bool], list[_Part]] = {}
        for count in input_rows:
            self.inputs.append(self.new_rows(count))

    def new_rows(self, count: int) -> list[Row]:
        self._rows += count
        return list(range(self._rows - count, self._rows))

    def product(
        self, matrix: Matrix, sources: Sequence[Row], addends: Sequence[Row] | None = None
    ) -> list[Row]:
        """The rows addends + matrix · sources."""
        results = list(addends or [ZERO] * len(matrix))
        key = (len(matrix), matrix.tobytes(), bytes(map(bool, sources)), any(results))
        if (parts := self._parts.get(key)) is None:
            parts = self._parts[key] = _split(*key)
        for block, indices, columns in parts:
            used = [sources[column] for column in columns]
            added = [results[index] for index in indices]
            if not any(added):
                added = []
            if added or block.coefficients != b"\x01":
                targets = self.new_rows(len(indices))
                self.gates.append(Gate(block, targets, used, added))
            else:
                targets = used  # One times a row is that row.
            for index, target in zip(indices, targets, strict=True):
                results[index] = target
        return results

    def sum(self, sources: Sequence[Row]) -> Row:
        return self.product(field.vandermonde([1] * len(sources), 1), sources)[0]


def _is_sum(line: bytes) -> bool:
    return line.count(1) == len(line)


def _split(height: int, matrix: bytes, present: bytes, with_addends: bool) -> list[_Part]:
    """Cut a matrix into dense parts that each fit a gate, leaving out the columns not `present`."""
    width = len(present)
    lines = [matrix[index * width : (index + 1) * width] for index in range(height)]
    if sorted(lines) == sorted(_FOURIER_LINES) and sum(present) > 1 and not with_addends:
        return [_Part(_FOURIER, [lines.index(line) for line in _FOURIER_LINES], range(3))]

    kept = list(compress(range(width), present))
    if len(kept) < width:
        lines = [bytes(compress(line, present)) for line in lines]
    by_support: dict[bytes, list[int]] = {}
    for index, line in enumerate(lines):
        by_support.setdefault(line.translate(_NONZERO), []).append(index)

    parts = []
    for support, indices in by_support.items():
        if not (columns := list(compress(kept, support))):
            continue
        dense = {index: lines[index].replace(b"\0", b"") for index in indices}
        indices.sort(key=lambda index: not _is_sum(dense[index]))
        gates = -(-len(indices) // MAX_TARGETS)
        for gate in range(gates):
            chosen = indices[gate::gates]
            parts.append(_Part(Block.of([dense[index] for index in chosen]), chosen, columns))
    return parts
