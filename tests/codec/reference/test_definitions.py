"""The reference's building blocks, held against the paper's lemmas, formulas and worked example."""

import runpy
import subprocess
import sys
from itertools import combinations, product
from pathlib import Path

import galois
import numpy as np
import pytest

from rackmsr_codec.reference import Parameters, ReferenceCode, bounds, coefficients
from rackmsr_codec.reference.matrices import (
    beside,
    blow_up,
    box_product,
    identity,
    invertible,
    kernel,
    kronecker,
    powers,
    selection,
    solve,
    times,
)

EXAMPLE = Parameters(racks=4, nodes_per_rack=2, k=4, helpers=3)
COMPACT = Parameters(racks=6, nodes_per_rack=3, k=12, helpers=5, family="compact")


@pytest.fixture
def field():
    """Of odd characteristic, so that a wrong sign shows."""
    return galois.GF(27)


def digits(layer, slices, groups):
    return [layer // slices**group % slices for group in range(groups)]


def test_kernel_map(field):
    # With ξ = 3, the negatives of 1, 3, 9 and 5 are written 2, 6, 18 and 7.
    points = field([3, 5])
    assert kernel(0, points, 2).tolist() == [[1, 2], [3, 7], [0, 1], [0, 5]]
    assert kernel(1, points, 2).tolist() == [[1, 0], [3, 0], [2, 1], [6, 5]]
    assert kernel(2, points, 2).tolist() == [[1, 0], [3, 0], [0, 1], [0, 5]]


def test_box_product_of_scalar_blocks_swaps_the_kronecker_factors(field):
    left, right = field.Random((2, 3), seed=1), field.Random((3, 3), seed=2)
    assert np.array_equal(box_product(left, right, 3), kronecker(right, left))


@pytest.mark.parametrize("group", range(3))
def test_blow_up_acts_on_one_digit(field, group):
    slices, groups, height = 2, 3, 3
    matrix = field.Random((slices * height, slices), low=1, seed=group)
    blocks = blow_up(matrix, slices, group, groups).reshape(8, height, 8)
    for row, column in product(range(8), repeat=2):
        row_digits, column_digits = digits(row, slices, groups), digits(column, slices, groups)
        i, j = row_digits.pop(group), column_digits.pop(group)
        expected = matrix.reshape(slices, height, slices)[i, :, j] * int(row_digits == column_digits)
        assert np.array_equal(blocks[row, :, column], expected)


def test_blow_up_keeps_products(field):
    first, second = field.Random((6, 3), seed=1), field.Random((3, 3), seed=2)
    assert np.array_equal(
        times(blow_up(first, 3, 1, 3), blow_up(second, 3, 1, 3)), blow_up(times(first, second), 3, 1, 3)
    )


def test_blow_up_keeps_invertibility(field):
    pairs = [[kernel(member, field([1 + member * point, 5]), 2) for member in (0, 1)] for point in range(12)]
    small = invertible([beside(pair) for pair in pairs])
    assert small == invertible([beside([blow_up(block, 2, 1, 2) for block in pair]) for pair in pairs])
    assert set(small) == {True, False}


def test_times_agrees_with_galois():
    first, second, third = (galois.GF(103).Random((size, size + 1), seed=size) for size in (20, 21, 22))
    assert np.array_equal(times(first, second, third), first @ second @ third)
    with pytest.raises(ValueError, match="cannot multiply"):
        times(first, third)


def test_invertible_and_solve_agree_with_galois(field):
    # Entries from GF(3) alone make singular matrices common.
    matrices = list(field.Random((40, 4, 4), high=3, seed=5))
    verdicts = invertible(matrices)
    assert verdicts == [np.linalg.matrix_rank(matrix) == 4 for matrix in matrices]
    regular, singular = matrices[verdicts.index(True)], matrices[verdicts.index(False)]
    assert np.array_equal(solve(regular, times(regular, singular)), singular)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        solve(singular, regular)


def test_selection_picks_or_sums_layers(field):
    picks = [selection(field, 3, 1, 3, member) for member in range(3)]
    for member, pick in enumerate(picks):
        layers = [layer for layer in range(27) if digits(layer, 3, 3)[1] == member]
        assert np.array_equal(pick, identity(field, 27)[layers])
    assert np.array_equal(selection(field, 3, 1, 3, 3), picks[0] + picks[1] + picks[2])


@pytest.mark.parametrize("host_member", range(3))
def test_selection_aligns_the_other_racks(field, host_member):
    slices, groups, host_group, checks = 2, 3, 1, 2
    points, summing = field([5, 7]), host_member == slices
    rows = kronecker(selection(field, slices, host_group, groups, host_member), identity(field, checks))
    for group, member, digit in product(range(groups), range(slices + 1), range(slices)):
        block = kernel(member, points, checks)
        columns = selection(field, slices, host_group, groups, digit).T
        if group != host_group:
            smaller = blow_up(block, slices, group - (group > host_group), groups - 1)
            expected = smaller * int(summing or digit == host_member)
        else:
            if member == host_member:
                sign = 1 if summing or digit == member else -1
            else:
                sign = int(digit == (member if summing else host_member))
            expected = kronecker(identity(field, 4), powers(points, checks)[:, [digit]]) * sign
        assert np.array_equal(times(rows, blow_up(block, slices, group, groups), columns), expected)


def test_parity_checks_of_the_example(field):
    code = ReferenceCode(EXAMPLE, field, coefficients.explicit(EXAMPLE, field))
    first, second = (powers(-(field.primitive_element ** np.array([i])), 4) for i in (6, 7))
    zero = field.Zeros((4, 1))
    last_node = [
        [first, zero, zero, zero],
        [zero, first, zero, zero],
        [-first, zero, second, zero],
        [zero, -first, zero, second],
    ]
    assert np.array_equal(code.parity_checks[7], np.concatenate([beside(row) for row in last_node]))


def test_paper_example_script(capsys):
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(Path(__file__).parents[3] / "examples" / "paper_example.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert stop.value.code == 0
    assert "x^3 + 2x + 1" in output
    assert "70 of 70 patterns decode" in output
    assert "12 symbols sent (bound 12), 12 read (bound 12)" in output


def test_explicit_coefficients_are_checked(field):
    explicit = coefficients.explicit(EXAMPLE, field)
    assert explicit.tolist() == [1, 3, 9, 5, 15, 23, 13, 17]
    coefficients.check(EXAMPLE, explicit, every_size=True)
    with pytest.raises(ValueError, match="local constraint"):
        coefficients.explicit(COMPACT, galois.GF(256))


def test_a_broken_local_constraint_loses_data():
    field = galois.GF(256)
    bad = field([140, 40, 32, 39, 190, 222, 10, 148, 111, 193, 137, 12])
    with pytest.raises(ValueError, match="local constraint of nodes"):
        ReferenceCode(COMPACT, field, bad)
    code = ReferenceCode(COMPACT, field, bad, check=False)
    kept = {node: field.Ones((4, 1)) for node in range(18) if node not in (0, 1, 3, 4, 7, 9)}
    with pytest.raises(np.linalg.LinAlgError):
        code.decode(kept)


def test_rack_constraints_include_the_summing_member():
    field, parameters = galois.GF(256), Parameters(6, 2, 7, 4, "compact")
    first_group = [60, 206, 176, 252, 26, 10]
    faults = list(coefficients.local_violations(parameters, 0, field(first_group), every_size=True))
    assert [members for level, members in faults if level == "racks"] == [(0, 1, 2)]
    # The checks on whole racks are u copies of the checks on their words, so these fail together.
    assert ("nodes", (0, 1, 2, 3, 4, 5)) in faults
    code = ReferenceCode(parameters, field, [*first_group, 2, 4, 6, 8, 12, 14], check=False)
    assert invertible([beside([code.rack_parity_check(rack, 0) for rack in (0, 1, 2)])]) == [False]


def test_search_is_seeded_and_gives_an_mds_code(field):
    found = coefficients.search(EXAMPLE, field, seed=1)
    assert found.tolist() == coefficients.search(EXAMPLE, field, seed=1).tolist()
    assert found.tolist() != coefficients.search(EXAMPLE, field, seed=2).tolist()
    checks = ReferenceCode(EXAMPLE, field, found).parity_checks
    assert all(invertible([beside(erased) for erased in combinations(checks, EXAMPLE.parities)]))


def test_search_gives_up_with_a_reason(field, monkeypatch):
    with pytest.raises(ValueError, match=r"needs 14 cosets, and GF.* has only 13"):
        coefficients.search(Parameters(7, 2, 10, 6), field)
    monkeypatch.setattr(coefficients, "MAX_DRAWS", 1)
    with pytest.raises(ValueError, match="all failed; use a larger field"):
        for seed in range(50):
            coefficients.search(Parameters(4, 2, 2, 3, "compact"), field, seed)


def test_field_bounds():
    # By hand. Ω(2, 2): one rack gives 0 + 2, two racks give 6 + 32 + 27. Ω(m, 1) is (m − 1)·2^(m − 2).
    assert bounds.omega(2, 2) == 67
    assert [bounds.omega(width, 1) for width in (1, 2, 3, 4)] == [0, 1, 4, 12]
    assert bounds.sufficient_field_order(EXAMPLE) == 16 + 2 * (67 + 1)
    assert bounds.sufficient_field_order(COMPACT) == 36 + 3 * (bounds.omega(3, 3) + 4)
    assert bounds.explicit_field_order(EXAMPLE, 3) == 3**128


def test_traffic_bounds():
    assert (bounds.bandwidth_bound(EXAMPLE, 2), bounds.access_bound(EXAMPLE, 2)) == (12, 12)
    partial_rack = Parameters(6, 3, 13, 5)
    assert (bounds.bandwidth_bound(partial_rack, 1), bounds.access_bound(partial_rack, 1)) == (20, 30)
    with pytest.raises(ValueError, match="losses must be 1 to 2, not 3"):
        bounds.bandwidth_bound(EXAMPLE, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, 2, 4, 3, "clay"), "family must be"),
        ((1, 2, 4, 3), "2 racks or more"),
        ((4, 2, 1, 3), "k must be 2 to 6"),
        ((4, 2, 7, 3), "k must be 2 to 6"),
        ((4, 2, 4, 1), "helpers must be 2 to 3, not 1"),
        ((4, 2, 4, 4), "helpers must be 2 to 3, not 4"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Parameters(*arguments)


def test_bad_coefficients_and_shards_are_named(field):
    with pytest.raises(ValueError, match="must divide 26"):
        ReferenceCode(COMPACT, field)
    with pytest.raises(ValueError, match="needs 8 coefficients, not 2"):
        ReferenceCode(EXAMPLE, field, [1, 3])
    with pytest.raises(ValueError, match="16 distinct points, not 14"):
        ReferenceCode(EXAMPLE, field, [1, 2, 9, 5, 15, 23, 13, 17])
    code = ReferenceCode(EXAMPLE, field)
    with pytest.raises(ValueError, match="needs 4 shards, not 1"):
        code.decode({0: field.Ones((4, 1))})
    with pytest.raises(ValueError, match=r"shard 0 must have shape \(4, columns\)"):
        code.encode(field.Ones((4, 3, 1)))
    with pytest.raises(ValueError, match="node must be 0 to 7, not 8"):
        code.decode(dict.fromkeys((0, 1, 2, 8), field.Ones((4, 1))))


def test_without_galois_only_the_reference_is_refused():
    script = (
        "import sys; sys.modules['galois'] = None\n"
        "import rackmsr_codec.advice, rackmsr_cli.commands.plan; print('the rest imports')\n"
        "import rackmsr_codec.reference"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.stdout == "the rest imports\n"
    assert result.stderr.endswith("pip install 'rackmsr[reference]'\n")
