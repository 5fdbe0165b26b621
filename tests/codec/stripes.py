"""Stripes to test on, and a cluster in miniature that carries out repair steps on them."""

import json
import random
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from rackmsr_codec import Code, Profile, ProfileError
from rackmsr_codec.profile import FAMILIES
from rackmsr_codec.program import Program
from rackmsr_codec.repair import Plan, Step, helper_program, host_program, partner_program

_FILES = sorted((Path(__file__).parents[1] / "data" / "vectors").glob("*.json"))
VECTORS = {
    path.stem: vector for path in _FILES if (vector := json.loads(path.read_text()))["field_order"] == 256
}
assert len(VECTORS) == 7, "some of tests/data/vectors is missing"


def code_of(vector: dict) -> Code:
    names = ("racks", "nodes_per_rack", "k", "helpers", "family", "coefficients")
    return Code(**{name: vector[name] for name in names})


def random_profile(generator: random.Random, sizes=(1, 2, 3, 4, 5), max_rows: int = 1000) -> Profile:
    """A supported profile whose stripe has at most `max_rows` sub-chunks."""
    size, slices = generator.choice(sizes), generator.choice([1, 2, 2, 3, 3, 4])
    for attempt in range(1000):
        racks = generator.randint(2, 10)
        k = generator.randint(size, (racks - 1) * size)
        helpers = k // size + max(slices - attempt // 50, 1) - 1
        with suppress(ProfileError):
            profile = Profile(racks, size, k, helpers, generator.choice(FAMILIES))
            if profile.n * profile.subpacketization <= max_rows:
                return profile
    raise AssertionError(f"no profile with {size} nodes a rack has at most {max_rows} rows")


def random_loss(generator: random.Random, profile: Profile) -> tuple[list[int], list[int]]:
    """Lost and unavailable shards, r at most in all, often close together."""
    racks = generator.sample(range(profile.racks), generator.choice([1, 2, profile.racks]))
    shards = [shard for rack in racks for shard in profile.shards_of(rack)]
    lost = generator.sample(shards, generator.randint(1, min(len(shards), profile.r)))
    others = [shard for shard in range(profile.n) if shard not in lost]
    return lost, generator.sample(others, generator.randint(0, min(2, profile.r - len(lost))))


def random_stripe(code: Code, width: int, seed: int = 0) -> np.ndarray:
    """All n shards of a stripe of random data."""
    shape = (code.profile.k, code.subpacketization, width)
    data = np.random.default_rng(seed).integers(0, 256, shape, np.uint8)
    return np.concatenate([data, code.encode(data)])


def run(program: Program, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The program's outputs, written over bytes that are not zero."""
    width = inputs[0].shape[-1]
    outputs = [np.full((rows, width), 0xA5, np.uint8) for rows in program.output_rows]
    program.run(inputs, outputs, width)
    return outputs


def run_step(code: Code, step: Step, shards: Mapping[int, np.ndarray]) -> tuple[dict, dict, int]:
    """The rebuilt shards, each helper's message and the sub-chunks read outside the host.

    A rack's program is given that rack's own shards and the messages sent to it, and nothing else.
    """
    profile, rows_read = code.profile, []

    def read(rack, reads):
        own = {shard: shards[shard] for shard in profile.shards_of(rack) if shard in shards}
        rows_read.extend(len(each.layers) for each in reads if rack != step.host)
        return [own[each.shard][list(each.layers)] for each in reads]

    messages = {
        rack: run(helper_program(code, step, rack), read(rack, step.reads(profile, rack)))[0]
        for rack in step.helpers(profile)
    }
    own = read(step.host, step.reads(profile, step.host))
    rebuilt = dict(zip(step.rebuilds, run(host_program(code, step), [*own, *messages.values()]), strict=True))
    for rack in step.partners(profile):
        lost = step.rebuilds_in(profile, rack)
        inputs = [*read(rack, step.whole_reads(profile, rack)), *(rebuilt[shard] for shard in lost)]
        rebuilt.update(zip(lost, run(partner_program(code, step, rack), inputs), strict=True))
    return rebuilt, messages, sum(rows_read)


def check_plan(code: Code, plan: Plan, stripe: np.ndarray, lost, unavailable=()) -> None:
    """Carry out a plan without the missing shards; it must rebuild the lost ones at its predicted cost."""
    shards = {index: shard for index, shard in enumerate(stripe) if index not in {*lost, *unavailable}}
    crossed = read = 0
    for step in plan.steps:
        rebuilt, messages, rows_read = run_step(code, step, shards)
        shards.update(rebuilt)
        read += rows_read
        crossed += sum(map(len, messages.values()))
        crossed += sum(
            len(rows) for shard, rows in rebuilt.items() if code.profile.rack_of(shard) != step.host
        )
    assert sorted(shard for step in plan.steps for shard in step.rebuilds) == sorted(lost)
    for shard in lost:
        assert np.array_equal(shards[shard], stripe[shard]), f"shard {shard} was rebuilt wrongly"
    assert (crossed, read) == (plan.cross_rack_subchunks, plan.helper_read_subchunks)
