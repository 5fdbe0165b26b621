"""How large a field is sure to be enough, and how little any code can send and read.

Traffic and reads count symbols for one column of a stripe, so l of them make a shard.
"""

from fractions import Fraction
from math import comb

from rackmsr_codec.reference.parameters import Parameters


def omega(group_width: int, nodes_per_rack: int) -> int:
    """Ω: a bound on the degree, in any one coefficient, of the product of a group's node determinants."""
    return sum(
        comb(group_width - 1, racks - 1)
        * comb(nodes_per_rack * racks, nodes)
        * comb(nodes - 1, racks - 1)
        * (nodes - racks + 1)
        * (nodes - 1)
        for racks in range(1, group_width + 1)
        for nodes in range(racks, nodes_per_rack * racks + 1)
    )


def sufficient_field_order(parameters: Parameters) -> int:
    """The q from which Theorem 1 or 2 promises valid coefficients. Far smaller fields usually have some.

    Both theorems read q ≥ n·s̄ + u·(Ω(m, u) + (m − 1)·2^(m − 2)), with m the width of a group.
    """
    width, nodes_per_rack = parameters.group_width, parameters.nodes_per_rack
    rack_degree = (width - 1) * (1 << width) // 4
    return parameters.nodes * parameters.slices + nodes_per_rack * (
        omega(width, nodes_per_rack) + rack_degree
    )


def explicit_field_order(parameters: Parameters, characteristic: int) -> int:
    """The q from which the paper promises that λ_i = ξ^i is valid: max(n·s̄, p^(s̄^5·u^2))."""
    degree = parameters.slices**5 * parameters.nodes_per_rack**2
    return max(parameters.nodes * parameters.slices, int(characteristic**degree))


def bandwidth_bound(parameters: Parameters, losses: int) -> Fraction:
    """The cut-set bound d̄·h·l/s̄ on what d̄ helper racks send to rebuild h nodes of one rack."""
    if not 1 <= losses <= parameters.nodes_per_rack:
        raise ValueError(f"losses must be 1 to {parameters.nodes_per_rack}, not {losses}")
    return Fraction(parameters.helpers * losses * parameters.subpacketization, parameters.slices)


def access_bound(parameters: Parameters, losses: int) -> Fraction:
    """d̄·h·u·l / (s̄·(u − v)): the least that helper racks read in a repair at the cut-set bound (Lemma 1)."""
    return bandwidth_bound(parameters, losses) * parameters.nodes_per_rack / parameters.optimal_losses
