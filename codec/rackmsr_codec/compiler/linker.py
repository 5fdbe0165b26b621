"""Turns a circuit into a program: picks the gates that matter, orders them, and gives rows their slots."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, zip_longest

import numpy as np

from rackmsr_codec.compiler.circuit import ZERO, Block, Circuit, Gate, Kind, Row
from rackmsr_codec.field import Matrix
from rackmsr_codec.program import Program

# A map with more entries than this is hardly ever cheaper as one matrix, and slow to write down as one.
_MAX_FLAT_ENTRIES = 8192
# Vector instructions on a nibble-table path: two look-ups and an XOR, or two masks and a shift.
_MULTIPLY_COST = _PREPARE_COST = 3

_COPY = Block.of([b"\x01"])


def link(circuit: Circuit, outputs: Sequence[Sequence[Row]]) -> Program:
    """The program that writes these rows to its output buffers.

    A small map is also tried as a single matrix, which wins for Reed-Solomon and for few outputs.
    """
    gates = _schedule(circuit, outputs)
    program, cost = _assemble(circuit, gates, outputs), _cost(gates)
    if not 0 < sum(program.input_rows) * sum(program.output_rows) <= _MAX_FLAT_ENTRIES:
        return program
    matrix = _matrix_of(program)
    if _MULTIPLY_COST * np.count_nonzero(matrix > 1) >= cost:
        return program
    circuit = Circuit(program.input_rows)
    results = circuit.product(matrix, list(chain(*circuit.inputs)))
    outputs = [results[rows] for rows in _spans(program.output_rows)]
    gates = _schedule(circuit, outputs)
    return _assemble(circuit, gates, outputs) if _cost(gates) < cost else program


def _matrix_of(program: Program) -> Matrix:
    """A program's matrix is its result for the identity matrix."""
    width = sum(program.input_rows)
    matrix = np.empty((sum(program.output_rows), width), np.uint8)
    identity = np.eye(width, dtype=np.uint8)
    inputs = [identity[rows] for rows in _spans(program.input_rows)]
    program.run(inputs, [matrix[rows] for rows in _spans(program.output_rows)], width)
    return matrix


def _spans(counts: Sequence[int]) -> Iterator[slice]:
    start = 0
    for count in counts:
        yield slice(start, start + count)
        start += count


def _schedule(circuit: Circuit, outputs: Sequence[Sequence[Row]]) -> list[Gate]:
    """The gates that the outputs depend on, each as late as possible and without its unused targets."""
    needed = set(chain(*outputs))
    waiting: dict[Row, Gate] = {}
    for gate in reversed(circuit.gates):
        if needed.isdisjoint(gate.targets):
            continue
        if not needed.issuperset(gate.targets):
            gate = _pruned(gate, [target in needed for target in gate.targets])
        needed.update(gate.sources, gate.addends)
        for target in gate.targets:
            waiting[target] = gate

    order: list[Gate] = []

    def place(rows: Iterable[Row]) -> None:
        for row in rows:
            if gate := waiting.get(row):
                for target in gate.targets:
                    del waiting[target]
                place(chain(gate.sources, gate.addends))
                order.append(gate)

    # Layer by layer, so that the scratch rows of one layer are free again before the next needs them.
    place(chain(*zip_longest(*outputs, fillvalue=ZERO)))
    return order


def _pruned(gate: Gate, kept: Sequence[bool]) -> Gate:
    if gate.block.kind is Kind.FOURIER and any(kept[1:]):
        return gate  # Its one multiplication serves all three targets.
    block = Block.of(list(compress(gate.block.lines, kept)))
    return Gate(block, list(compress(gate.targets, kept)), gate.sources, list(compress(gate.addends, kept)))


def _assemble(circuit: Circuit, scheduled: Sequence[Gate], outputs: Sequence[Sequence[Row]]) -> Program:
    gates = list(scheduled)
    slots = {row: slot for slot, row in enumerate(chain(*circuit.inputs))}
    for row in chain(*outputs):
        if row == ZERO or row in slots:
            gates.append(Gate(_COPY, circuit.new_rows(1), [row], []))
            [row] = gates[-1].targets
        slots[row] = len(slots)
    slots[ZERO] = len(slots)
    scratch_rows = _allocate_scratch(gates, slots)

    input_rows, output_rows = tuple(map(len, circuit.inputs)), tuple(map(len, outputs))
    words = array(
        "I", [len(input_rows), len(output_rows), scratch_rows, len(gates), *input_rows, *output_rows]
    )
    for block, targets, sources, addends in gates:
        words.extend((block.kind, len(targets), len(sources), len(addends)))
        words.extend(map(slots.__getitem__, chain(targets, sources, addends)))
        words.frombytes(block.coefficients + bytes(-len(block.coefficients) % words.itemsize))
    return Program(
        input_rows, output_rows, sum(gate.block.multiplications for gate in gates), words.tobytes()
    )


def _allocate_scratch(gates: Sequence[Gate], slots: dict[Row, int]) -> int:
    """Give the remaining rows slots, and return how many that took.

    Going backwards, a row takes a slot at its last use and gives it up at the gate that computes it.
    The slot given up last is taken first, since it is the likeliest to be in cache.
    """
    first_slot = next_slot = len(slots)
    free: list[int] = []
    for gate in reversed(gates):
        for row in chain(gate.targets, gate.sources, gate.addends):
            if row not in slots:
                if not free:
                    free.append(next_slot)
                    next_slot += 1
                slots[row] = free.pop()
        free += [slots[row] for row in gate.targets if slots[row] >= first_slot]
    return next_slot - first_slot


def _cost(gates: Sequence[Gate]) -> int:
    """Roughly the vector instructions for each column."""
    return sum(
        _MULTIPLY_COST * block.multiplications
        + (_PREPARE_COST if block.multiplications else 1) * len(sources)
        + 2 * len(targets)
        for block, targets, sources, _ in gates
    )
