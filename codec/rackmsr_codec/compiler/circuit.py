"""Records matrix products over symbolic rows, as gates that the kernel has loops for."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from rackmsr_codec import field
from rackmsr_codec.field import Matrix

Row: TypeAlias = int
"""A sub-chunk that the program will be given or will compute."""

ZERO: Row = 0
"""The row of zeros. Products leave it out, so passing it for an absent input costs nothing."""

MAX_TARGETS = 6

_THETA = field.root_of_unity(3)
_FOURIER_LINES = [line.tobytes() for line in field.vandermonde((1, _THETA, _THETA ^ 1), 3)]


class Kind(IntEnum):
    """As in kernel/engine.h."""

    PRODUCT = 0
    SUMMED = 1
    FOURIER = 2


class Gate(NamedTuple):
    """targets = addends + lines · sources, where each line holds one target's coefficients."""

    targets: Sequence[Row]
    sources: Sequence[Row]
    addends: Sequence[Row]
    lines: Sequence[bytes]

    @property
    def kind(self) -> Kind:
        if self.lines == _FOURIER_LINES and not any(self.addends):
            return Kind.FOURIER
        return Kind.SUMMED if _is_sum(self.lines[0]) else Kind.PRODUCT

    @property
    def coefficients(self) -> bytes:
        """In the order that the kernel reads them."""
        if self.kind is Kind.FOURIER:
            return bytes([_THETA])
        by_source = bytearray(len(self.sources) * len(self.lines))
        for index, line in enumerate(self.lines):
            by_source[index :: len(self.lines)] = line
        return bytes(by_source)


class _Part(NamedTuple):
    """Lines of a matrix that have their nonzero coefficients in the same columns."""

    indices: list[int]
    columns: Sequence[int]
    lines: list[bytes]


class Circuit:
    """A computation being written down. Rows 1, 2, … are the rows of the inputs, in order."""

    def __init__(self, input_rows: Sequence[int]) -> None:
        self.inputs: list[list[Row]] = []
        self.gate_of: dict[Row, Gate] = {}
        self._rows = 1
        self._parts: dict[tuple[int, bytes, bytes], list[_Part]] = {}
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
        key = (len(matrix), matrix.tobytes(), bytes(map(bool, sources)))
        if (parts := self._parts.get(key)) is None:
            parts = self._parts[key] = _split(*key)
        for indices, columns, lines in parts:
            used = [sources[column] for column in columns]
            added = [results[index] for index in indices]
            if lines == [b"\x01"] and not any(added):
                results[indices[0]] = used[0]
                continue
            gate = Gate(self.new_rows(len(indices)), used, added, lines)
            for index, target in zip(indices, gate.targets, strict=True):
                results[index] = target
                self.gate_of[target] = gate
        return results

    def sum(self, sources: Sequence[Row]) -> Row:
        return self.product(field.vandermonde([1] * len(sources), 1), sources)[0]


def _is_sum(line: bytes) -> bool:
    return line.count(1) == len(line)


_NONZERO = bytes([0] + [1] * 255)


def _split(height: int, matrix: bytes, present: bytes) -> list[_Part]:
    """Cut a matrix into dense parts that each fit a gate, leaving out the columns not `present`."""
    width = len(present)
    lines = [matrix[index * width : (index + 1) * width] for index in range(height)]
    if sum(present) > 1 and sorted(lines) == sorted(_FOURIER_LINES):
        return [_Part([lines.index(line) for line in _FOURIER_LINES], range(3), _FOURIER_LINES)]

    kept = [column for column in range(width) if present[column]]
    if len(kept) < width:
        lines = [bytes([line[column] for column in kept]) for line in lines]
    by_support: dict[bytes, list[int]] = {}
    for index, line in enumerate(lines):
        by_support.setdefault(line.translate(_NONZERO), []).append(index)

    parts = []
    for support, indices in by_support.items():
        if not (columns := [column for column, used in zip(kept, support, strict=True) if used]):
            continue
        dense = {index: lines[index].replace(b"\0", b"") for index in indices}
        indices.sort(key=lambda index: not _is_sum(dense[index]))
        gates = -(-len(indices) // MAX_TARGETS)
        for gate in range(gates):
            chosen = indices[gate::gates]
            parts.append(_Part(chosen, columns, [dense[index] for index in chosen]))
    return parts
