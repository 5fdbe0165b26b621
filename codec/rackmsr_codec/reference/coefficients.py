"""The points of the nodes, and which coefficients λ make them a code.

Each coefficient stands for a coset of u points, one for each node of its rack. The paper uses the
cosets θ^g·λ of the u-th roots of unity, which need u | q − 1. Our extension, for u a power of two in a
binary field, uses the cosets λ + g of the additive subgroup {0, …, u − 1}. Either way one polynomial
of degree u is constant on every coset, and that is the property on which repair rests.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
from galois import FieldArray

from rackmsr_codec.reference.matrices import Field, beside, invertible, kernel
from rackmsr_codec.reference.parameters import Parameters

MAX_DRAWS = 2000


class Violation(NamedTuple):
    """Nodes or racks of one group whose local constraint fails."""

    level: str
    members: tuple[int, ...]


def is_additive(field: Field, nodes_per_rack: int) -> bool:
    """Whether racks of this size need the extension. Raises ValueError if they have no code at all."""
    if (field.order - 1) % nodes_per_rack == 0:
        return False
    if field.characteristic == 2 and field.order % nodes_per_rack == 0:
        return True
    raise ValueError(
        f"nodes_per_rack must divide {field.order - 1}, or be a power of two in a binary field; "
        f"{field.name} has no code for {nodes_per_rack}"
    )


def node_points(coefficients: FieldArray, nodes_per_rack: int) -> FieldArray:
    """Row g holds the points that the node at position g takes from these coefficients."""
    field = type(coefficients)
    positions = np.arange(nodes_per_rack)[:, None]
    if is_additive(field, nodes_per_rack):
        return field(positions) + coefficients
    root_of_unity = field.primitive_element ** ((field.order - 1) // nodes_per_rack)
    return root_of_unity**positions * coefficients


def rack_points(coefficients: FieldArray, nodes_per_rack: int) -> FieldArray:
    """The value that the degree-u polynomial takes on each coset: λ^u, or ∏(λ + g) in the extension."""
    if is_additive(type(coefficients), nodes_per_rack):
        return cast(FieldArray, np.prod(node_points(coefficients, nodes_per_rack), axis=0))
    return coefficients**nodes_per_rack


def local_violations(
    parameters: Parameters, group: int, coefficients: FieldArray, *, every_size: bool = False
) -> Iterator[Violation]:
    """The local constraints that fail in one group, given that group's coefficients alone.

    Any δ nodes of the group, and any δ racks, must have kernels with δ checks that together form an
    invertible matrix. Sets larger than the number of checks are never lost and solved for, so they are
    skipped; `every_size` includes them, as the paper does.
    """
    racks = parameters.racks_in(group)
    node_kernels, rack_kernels = {}, {}
    for member, rack in enumerate(racks):
        own = coefficients[member * parameters.slices : (member + 1) * parameters.slices]
        rack_kernels[rack] = member, rack_points(own, parameters.nodes_per_rack)
        points = node_points(own, parameters.nodes_per_rack)
        for position, node in enumerate(parameters.nodes_in(rack)):
            node_kernels[node] = member, points[position]

    for level, kernels, checks in (
        ("racks", rack_kernels, parameters.rack_checks(0)),
        ("nodes", node_kernels, parameters.parities),
    ):
        largest = len(kernels) if every_size else min(len(kernels), checks)
        for size in range(1, largest + 1):
            blocks = {index: kernel(member, points, size) for index, (member, points) in kernels.items()}
            sets = list(combinations(blocks, size))
            verdicts = invertible([beside([blocks[index] for index in chosen]) for chosen in sets])
            yield from (Violation(level, chosen) for chosen, ok in zip(sets, verdicts, strict=True) if not ok)


def check(parameters: Parameters, coefficients: FieldArray, *, every_size: bool = False) -> None:
    """Raises ValueError, naming the first fault, unless the code and its rack codes are sure to be MDS."""
    needed = parameters.racks * parameters.slices
    if coefficients.shape != (needed,):
        raise ValueError(f"this code needs {needed} coefficients, not {coefficients.size}")
    points = node_points(coefficients, parameters.nodes_per_rack)
    distinct = len(np.unique(points))
    if distinct < points.size:
        raise ValueError(f"the coefficients must give {points.size} distinct points, not {distinct}")
    share = parameters.group_width * parameters.slices
    for group in range(parameters.groups):
        own = coefficients[group * share : (group + 1) * share]
        for level, members in local_violations(parameters, group, own, every_size=every_size):
            raise ValueError(f"the coefficients break the local constraint of {level} {list(members)}")


def explicit(parameters: Parameters, field: Field) -> FieldArray:
    """λ_i = ξ^i, checked: it is guaranteed only in huge fields. Raises ValueError where it is not valid."""
    coefficients = field.primitive_element ** np.arange(parameters.racks * parameters.slices)
    check(parameters, coefficients)
    return coefficients


def search(parameters: Parameters, field: Field, seed: int = 0) -> FieldArray:
    """Valid coefficients, drawn a group at a time from the cosets not yet used.

    The same seed gives the same answer. Raises ValueError if the field has too few cosets, or if a group
    fails `MAX_DRAWS` times. The second does not prove that the field has no valid coefficients.
    """
    unused = _coset_representatives(field, parameters.nodes_per_rack)
    needed = parameters.racks * parameters.slices
    if len(unused) < needed:
        raise ValueError(f"this code needs {needed} cosets, and {field.name} has only {len(unused)}")
    generator = random.Random(seed)
    chosen: list[int] = []
    for group in range(parameters.groups):
        for _ in range(MAX_DRAWS):
            draw = generator.sample(unused, len(parameters.racks_in(group)) * parameters.slices)
            if not any(local_violations(parameters, group, field(draw))):
                break
        else:
            raise ValueError(f"{MAX_DRAWS} draws from {field.name} all failed; use a larger field")
        chosen += draw
        unused = [element for element in unused if element not in draw]
    return field(chosen)


def _coset_representatives(field: Field, nodes_per_rack: int) -> Sequence[int]:
    """One element of each coset: the paper's set Q, or the multiples of u in the extension."""
    if is_additive(field, nodes_per_rack):
        return range(0, field.order, nodes_per_rack)
    exponents = np.arange((field.order - 1) // nodes_per_rack)
    return [int(element) for element in field.primitive_element**exponents]
