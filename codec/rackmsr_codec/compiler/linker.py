"""Turns a circuit into a program: picks the gates that matter, orders them, and gives rows their slots."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from rackmsr_codec.compiler.circuit import ZERO, Circuit, Gate, Kind, Row
from rackmsr_codec.program import Program

# A map with more entries than this is never cheaper as one matrix, and is slow to write down as one.
_MAX_FLAT_ENTRIES = 8192


def link(circuit: Circuit, outputs: Sequence[Sequence[Row]]) -> Program:
    """The program that writes these rows to its output buffers.

    A small map is also tried as a single matrix, which wins for Reed-Solomon and for few outputs.
    """
    program, cost = _assemble(circuit, outputs)
    if 0 < sum(program.input_rows) * sum(program.output_rows) <= _MAX_FLAT_ENTRIES:
        flat, flat_cost = _assemble(*_flatten(program))
        if flat_cost < cost:
            return flat
    return program


def _flatten(program: Program) -> tuple[Circuit, list[list[Row]]]:
    """Read a program's matrix off its results for the identity matrix."""
    width = sum(program.input_rows)
    matrix = np.empty((sum(program.output_rows), width), np.uint8)
    identity = np.eye(width, dtype=np.uint8)
    program.run(
        [identity[rows] for rows in _spans(program.input_rows)],
        [matrix[rows] for rows in _spans(program.output_rows)],
        width,
    )
    circuit = Circuit(program.input_rows)
    results = circuit.product(matrix, list(chain(*circuit.inputs)))
    return circuit, [results[rows] for rows in _spans(program.output_rows)]


def _spans(counts: Sequence[int]) -> Iterator[slice]:
    start = 0
    for count in counts:
        yield slice(start, start + count)
        start += count


def _assemble(circuit: Circuit, outputs: Sequence[Sequence[Row]]) -> tuple[Program, int]:
    input_rows, output_rows = tuple(map(len, circuit.inputs)), tuple(map(len, outputs))
    slots = {row: slot for slot, row in enumerate(chain(*circuit.inputs))}
    # Layer by layer, so that the scratch rows of one layer are free again before the next needs them.
    gates = _schedule(circuit, list(chain(*zip_longest(*outputs, fillvalue=ZERO))))
    for row in chain(*outputs):
        if row == ZERO or row in slots:
            [copy] = circuit.new_rows(1)
            gates.append(Gate([copy], [row], [ZERO], [b"\x01"]))
            row = copy
        slots[row] = len(slots)
    buffer_rows = slots[ZERO] = len(slots)
    scratch_rows = _allocate_scratch(gates, slots)

    words = array(
        "I", [len(input_rows), len(output_rows), scratch_rows, len(gates), *input_rows, *output_rows]
    )
    operands = [
        [slots[row] for row in chain(gate.targets, gate.sources, gate.addends if any(gate.addends) else ())]
        for gate in gates
    ]
    costs = [_cost(gate) for gate in gates]
    fetched_rows = len({slot for slot in chain(*operands) if slot < buffer_rows})
    for gate, named, prefetches in zip(gates, operands, _share(fetched_rows, costs), strict=True):
        targets, sources, coefficients = len(gate.targets), len(gate.sources), gate.coefficients
        words.extend([gate.kind, targets, sources, len(named) - targets - sources, prefetches, *named])
        words.frombytes(coefficients + bytes(-len(coefficients) % words.itemsize))
    return Program(input_rows, output_rows, sum(map(_multiplications, gates)), words.tobytes()), sum(costs)


def _schedule(circuit: Circuit, wanted: Sequence[Row]) -> list[Gate]:
    """The gates that the wanted rows depend on, each as late as possible, without their unused targets."""
    order: list[Gate] = []
    needed: set[Row] = set()
    placed: set[Row] = set()

    def demand(row: Row) -> None:
        needed.add(row)
        if gate := circuit.gate_of.get(row):
            first = gate.targets[0] not in placed
            placed.add(gate.targets[0])
            for operand in chain(gate.sources if first else (), [gate.addends[gate.targets.index(row)]]):
                if operand not in needed:
                    demand(operand)

    for row in wanted:
        demand(row)
    placed.clear()

    def place(row: Row) -> None:
        if row in placed or not (gate := circuit.gate_of.get(row)):
            return
        placed.update(gate.targets)
        gate = _pruned(gate, needed)
        for operand in chain(gate.sources, gate.addends):
            place(operand)
        order.append(gate)

    for row in wanted:
        place(row)
    return order


def _pruned(gate: Gate, needed: set[Row]) -> Gate:
    kept = [index for index, target in enumerate(gate.targets) if target in needed]
    if len(kept) == len(gate.targets) or (gate.kind is Kind.FOURIER and kept != [0]):
        return gate
    return Gate(
        [gate.targets[index] for index in kept],
        gate.sources,
        [gate.addends[index] for index in kept],
        [gate.lines[index] for index in kept],
    )


def _allocate_scratch(gates: Sequence[Gate], slots: dict[Row, int]) -> int:
    """Give the remaining rows slots, reusing the last one freed while it is in cache. Returns how many."""
    first_slot = next_slot = len(slots)
    last_use = {row: gate for gate in gates for row in chain(gate.targets, gate.sources, gate.addends)}
    free: list[int] = []
    for gate in gates:
        for row in gate.targets:
            if row not in slots:
                if not free:
                    free.append(next_slot)
                    next_slot += 1
                slots[row] = free.pop()
        for row in chain(gate.targets, gate.sources, gate.addends):
            if slots[row] >= first_slot and last_use.get(row) is gate:
                del last_use[row]
                free.append(slots[row])
    return next_slot - first_slot


def _multiplications(gate: Gate) -> int:
    kind = gate.kind
    return 1 if kind is Kind.FOURIER else (len(gate.targets) - (kind is Kind.SUMMED)) * len(gate.sources)


def _cost(gate: Gate) -> int:
    """Roughly the vector instructions that a gate takes for each column on a nibble-table path."""
    multiplications = _multiplications(gate)
    return 3 * multiplications + (3 if multiplications else 1) * len(gate.sources) + 2 * len(gate.targets)


def _share(total: int, weights: Sequence[int]) -> Iterator[int]:
    """Whole shares of `total` in proportion to the weights: memory then stays busy through every gate."""
    whole, so_far, given = sum(weights), 0, 0
    for weight in weights:
        so_far += weight
        share = total * so_far // whole - given
        given += share
        yield share
