"""Repair of h nodes in one rack, as three parties would carry it out.

The host makes its `requests`, each helper rack computes its `answer`, and the host calls `rebuild`.
The host needs its own rack words w = 0 … h − 1. Each is one lost symbol of an MSR code across racks.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from galois import FieldArray

from rackmsr_codec.reference.code import ReferenceCode
from rackmsr_codec.reference.matrices import above, beside, identity, kronecker, selection, solve, times
from rackmsr_codec.reference.parameters import Parameters


class Request(NamedTuple):
    """Asks `rack` for its rack sum number `word`: one slice of it, or all of it if `whole`."""

    rack: int
    word: int
    whole: bool = False


def requests(parameters: Parameters, host: int, losses: int, intact_racks: Sequence[int]) -> list[Request]:
    """What the host asks for, with helpers taken from the front of `intact_racks`.

    A word needs slices from d̄ racks, or d̄ + 1 if w ≥ u − v. With fewer racks than that the paper has no
    plan; ours decodes that word's rack code from whole sums. Raises ValueError if even that is short.
    """
    if not 1 <= losses <= parameters.nodes_per_rack:
        raise ValueError(f"losses must be 1 to {parameters.nodes_per_rack}, not {losses}")
    others = set(range(parameters.racks)) - {host}
    if len(others) == parameters.racks:
        raise ValueError(f"host must be 0 to {parameters.racks - 1}, not {host}")
    if len(others.intersection(intact_racks)) != len(intact_racks):
        raise ValueError(f"intact_racks must be distinct racks other than the host, not {list(intact_racks)}")
    wanted = []
    for word in range(losses):
        dimension = parameters.racks - parameters.rack_checks(word)
        if len(intact_racks) < dimension:
            raise ValueError(f"rack word {word} needs {dimension} intact racks, not {len(intact_racks)}")
        sliced_helpers = dimension + parameters.slices - 1
        whole = len(intact_racks) < sliced_helpers
        wanted += [
            Request(rack, word, whole) for rack in intact_racks[: dimension if whole else sliced_helpers]
        ]
    return wanted


def repair_matrix(code: ReferenceCode, host: int, request: Request) -> FieldArray:
    """The R that a helper applies to its rack sum.

    A slice for host (a, b) is cut with R_{a,b}. The exception is a summing host, b = s̄, helped by
    member f of its own group, which uses R_{a,f}.
    """
    if request.whole:
        return identity(code.field, code.parameters.subpacketization)
    group, member = code.parameters.place(host)
    helper_group, helper_member = code.parameters.place(request.rack)
    if member == code.parameters.slices and helper_group == group:
        member = helper_member
    return selection(code.field, code.parameters.slices, group, code.parameters.groups, member)


def answer(code: ReferenceCode, host: int, request: Request, rack_shards: FieldArray) -> FieldArray:
    """The symbols that cross racks for one request, from the helper's u shards: l/s̄ rows, or l."""
    rack_sum = code.rack_sum(request.rack, request.word, rack_shards)
    return times(repair_matrix(code, host, request), rack_sum)


def layers_read(code: ReferenceCode, host: int, wanted: Sequence[Request]) -> dict[int, set[int]]:
    """For each helper rack, the layers that every one of its nodes must read."""
    layers: dict[int, set[int]] = {}
    for request in wanted:
        _, columns = np.nonzero(repair_matrix(code, host, request))
        layers.setdefault(request.rack, set()).update(columns.tolist())
    return layers


def recover_word(
    code: ReferenceCode, host: int, word: int, answers: Mapping[Request, FieldArray]
) -> FieldArray:
    """The host's rack word w, from the answers for that word; others are ignored.

    Applying R_{a,b} to the rack code's checks leaves, of every other rack, only the slice that it would
    send, but all s̄ slices of the host. Those and the slices of the racks that were not asked are
    exactly as many unknowns as there are checks.
    """
    parameters = code.parameters
    received = {request.rack: symbols for request, symbols in answers.items() if request.word == word}
    whole = any(request.whole for request in answers if request.word == word)
    needed = parameters.racks - parameters.rack_checks(word) + (0 if whole else parameters.slices - 1)
    if len(received) != needed:
        raise ValueError(f"rack word {word} needs answers from {needed} racks, not {len(received)}")

    if whole:
        rows = identity(code.field, parameters.subpacketization)
    else:
        group, member = parameters.place(host)
        rows = selection(code.field, parameters.slices, group, parameters.groups, member)
    projection = kronecker(rows, identity(code.field, parameters.rack_checks(word)))

    unknown = [times(projection, code.rack_parity_check(host, word))]
    known, values = [], []
    for rack in range(parameters.racks):
        if rack == host:
            continue
        cut = repair_matrix(code, host, Request(rack, word, whole))
        lift = _right_inverse(cut)
        reduced_check = times(projection, code.rack_parity_check(rack, word), lift)
        if rack in received:
            known.append(reduced_check)
            values.append(times(cut, code.word_factor(rack, word), lift, received[rack]))
        else:
            unknown.append(reduced_check)
    solution = solve(beside(unknown), -times(beside(known), above(values)))
    return cast(FieldArray, solution[: parameters.subpacketization])


def rebuild(
    code: ReferenceCode,
    host: int,
    survivors: Mapping[int, FieldArray],
    answers: Mapping[Request, FieldArray],
) -> dict[int, FieldArray]:
    """The host's lost shards, from its surviving ones and the answers. Both are keyed by position g.

    In every layer, the h rack words less the survivors' terms are an h × h Vandermonde system.
    """
    lost = [position for position in range(code.parameters.nodes_per_rack) if position not in survivors]
    system, remainders = [], []
    for word in range(len(lost)):
        weights = code.word_weights(host, word)
        remainder = recover_word(code, host, word, answers)
        for position, shard in survivors.items():
            remainder = remainder - times(weights[position], shard)
        system.append(beside([weights[position] for position in lost]))
        remainders.append(remainder)
    solution = solve(above(system), above(remainders))
    return dict(zip(lost, solution.reshape(len(lost), -1, solution.shape[1]), strict=True))


def _right_inverse(cut: FieldArray) -> FieldArray:
    """Puts each sent symbol back in the first layer that it came from: R^T, or R_{a,0}^T for a sum."""
    return cast(FieldArray, identity(type(cut), cut.shape[1])[:, np.argmax(cut != 0, axis=1)])
