"""Checking a code's coefficients, and searching for ones that pass."""

import random
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import chain, combinations

import numpy as np
from numpy.typing import NDArray

from rackmsr_codec import field
from rackmsr_codec.checks import Member, Rack, coset, local_checks
from rackmsr_codec.errors import CoefficientError
from rackmsr_codec.profile import Profile

# The hardest supported groups pass about one draw in 200.
_MAX_DRAWS = 20_000
_REMEMBERED_PROFILES = 64


@lru_cache(_REMEMBERED_PROFILES)
def verify(profile: Profile, coefficients: tuple[int, ...]) -> None:
    """Raise CoefficientError unless the coefficients guarantee every decode and every repair.

    All points must differ, and in each group every set of up to r nodes, and of up to n̄ − k̄ racks,
    must be determined by as many checks as it has members.
    """
    expected = profile.racks * profile.slices
    if len(coefficients) != expected:
        raise CoefficientError(f"this profile takes {expected} coefficients, not {len(coefficients)}")
    taken: set[int] = set()
    for index, value in enumerate(coefficients):
        if not 0 <= value < field.ORDER:
            raise CoefficientError(f"coefficient {index} is {value}, which is not from 0 to 255")
        taken.update(coset(profile.nodes_per_rack, value))
        if len(taken) < (index + 1) * profile.nodes_per_rack:
            raise CoefficientError(f"coefficient {index} is {value}, which gives two nodes the same point")
    for racks in _groups(profile):
        own = coefficients[racks.start * profile.slices : racks.stop * profile.slices]
        if fault := _group_fault(profile, racks, own):
            raise CoefficientError(f"with these coefficients the local checks cannot recover {fault}")


@lru_cache(_REMEMBERED_PROFILES)
def search(profile: Profile) -> tuple[int, ...]:
    """Valid coefficients for a profile, the same on every call. Store them with the data all the same."""
    generator, size = random.Random(0), profile.nodes_per_rack
    free = {value: frozenset(coset(size, value)) for value in range(1, field.ORDER)}
    found: list[int] = []
    for racks in _groups(profile):
        count = len(racks) * profile.slices
        candidates = chain(_moved(size, found[:count], free), _drawn(generator, count, free))
        own = next((own for own in candidates if not _group_fault(profile, racks, own)), None)
        if own is None:
            raise CoefficientError(f"{_MAX_DRAWS} draws found no coefficients for {profile.flags}")
        found += own
        free = {value: points for value, points in free.items() if points.isdisjoint(own)}
    return tuple(found)


def _moved(size: int, valid: Sequence[int], free: Container[int]) -> Iterator[list[int]]:
    """A valid group moved onto free points. It stays valid, so this spares a search for each group."""
    for constant in range(1, field.ORDER) if valid else ():
        moved = [value ^ constant if size % 2 == 0 else field.multiply(value, constant) for value in valid]
        if all(value in free for value in moved):
            yield moved


def _drawn(generator: random.Random, count: int, free: Mapping[int, frozenset[int]]) -> Iterator[list[int]]:
    """Random coefficients that have no point in common."""
    cosets = sorted(map(sorted, set(free.values())))
    for _ in range(_MAX_DRAWS):
        yield [generator.choice(points) for points in generator.sample(cosets, count)]


def _groups(profile: Profile) -> Iterator[range]:
    for first in range(0, profile.racks, profile.group_width):
        yield range(first, min(first + profile.group_width, profile.racks))


def _group_fault(profile: Profile, indices: range, coefficients: Sequence[int]) -> str | None:
    """Name a set of the group's nodes or racks that the checks do not determine, if there is one."""
    slices, size = profile.slices, profile.nodes_per_rack
    if slices == 1:
        return None  # Every matrix is a Vandermonde matrix of distinct points.
    racks = [
        Rack(profile, index, coefficients[at * slices : (at + 1) * slices])
        for at, index in enumerate(indices)
    ]
    if lost := _singular_set([node for rack in racks for node in rack.nodes], size, profile.r):
        return "shards " + ", ".join(str(indices.start * size + node) for node in lost)
    if lost := _singular_set([rack.word(0) for rack in racks], 1, profile.word_checks(0)):
        return "the rack sums of racks " + ", ".join(str(indices[rack]) for rack in lost)
    return None


def _singular_set(members: Sequence[Member], rack_size: int, largest: int) -> tuple[int, ...] | None:
    slices = len(members[0].points)
    largest = min(largest, len(members))
    matrix = local_checks(members, largest)
    for count in range(1, largest + 1):
        checks = matrix[: count * slices]
        for chosen, columns in _sets_to_check(len(members), rack_size, count, slices):
            if not field.is_invertible(checks.take(columns, axis=1)):
                return chosen
    return None


@cache
def _sets_to_check(
    members: int, rack_size: int, count: int, slices: int
) -> list[tuple[tuple[int, ...], NDArray[np.intp]]]:
    """One set of `count` members from each class of equivalent sets, with its columns.

    Turning every rack by the same step multiplies all points by θ, or adds a constant to them in an
    even rack. Either only recombines the checks, so a set and its turns stand or fall together.
    """
    turns = [
        [
            member ^ step if rack_size % 2 == 0 else member - member % rack_size + (member + step) % rack_size
            for member in range(members)
        ]
        for step in range(1, rack_size)
    ]
    columns = np.arange(members * slices).reshape(members, slices)
    return [
        (chosen, columns.take(chosen, axis=0).ravel())
        for chosen in combinations(range(members), count)
        if all(chosen <= tuple(sorted(turn[member] for member in chosen)) for turn in turns)
    ]
