"""Codewords and repair messages against an independent dense implementation, on every kernel path."""

import numpy as np
import pytest

from rackmsr_codec.repair import Step, Word, plan_repair
from tests.codec.stripes import VECTORS, code_of, run_step

pytestmark = pytest.mark.usefixtures("kernel_path")


def widen(symbols) -> np.ndarray:
    """The vectors have two columns. Repeating them reaches the vector loops and their ragged end."""
    return np.tile(np.array(symbols, np.uint8), 150)


@pytest.mark.parametrize("name", VECTORS)
def test_codeword(name):
    code, codeword = code_of(VECTORS[name]), widen(VECTORS[name]["codeword"])
    k, r = code.profile.k, code.profile.r
    assert code.subpacketization == VECTORS[name]["subpacketization"]
    assert np.array_equal(code.encode(codeword[:k]), codeword[k:])
    assert np.array_equal(code.decode(dict(list(enumerate(codeword))[r:])), codeword[:k])


@pytest.mark.parametrize("name", VECTORS)
def test_repair_messages(name):
    code, codeword = code_of(VECTORS[name]), widen(VECTORS[name]["codeword"])
    profile = code.profile
    for repair in VECTORS[name]["repairs"]:
        step = _step_of(code, repair)
        rebuilt, messages, _ = run_step(code, step, dict(enumerate(codeword)))
        for rack, message in messages.items():
            parts = sorted(
                (sent["w"], sent["symbols"]) for sent in repair["messages"] if sent["rack"] == rack
            )
            assert np.array_equal(message, np.concatenate([widen(symbols) for _, symbols in parts]))
        for shard, rows in rebuilt.items():
            assert np.array_equal(rows, codeword[shard])
        assert step.cross_rack_subchunks(profile) == repair["cross_rack_symbols"]
        assert plan_repair(profile, step.rebuilds).cross_rack_subchunks <= repair["cross_rack_symbols"]


def _step_of(code, repair) -> Step:
    profile, host = code.profile, repair["host_rack"]
    lost = tuple(profile.shards_of(host)[position] for position in repair["lost_positions"])
    words = []
    for word in range(len(lost)):
        sent = [message for message in repair["messages"] if message["w"] == word]
        sliced = len(sent[0]["symbols"]) < code.subpacketization
        words.append(Word(tuple(message["rack"] for message in sent), sliced))
    racks = {host, *(message["rack"] for message in repair["messages"])}
    sources = tuple(shard for rack in racks for shard in profile.shards_of(rack) if shard not in lost)
    return Step(host, lost, sources, "rack-words", tuple(words))
