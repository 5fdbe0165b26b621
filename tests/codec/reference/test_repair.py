"""The reference's codes and repairs: against stored vectors, and against both theorems in several fields."""

import json
import random
from functools import cache
from itertools import combinations
from pathlib import Path

import galois
import numpy as np
import pytest

from rackmsr_codec.reference import Parameters, ReferenceCode, bounds, repair
from rackmsr_codec.reference.matrices import above, beside, invertible, times

VECTORS = sorted((Path(__file__).parents[2] / "data" / "vectors").glob("*.json"))

CODES = {
    "prime": (103, Parameters(5, 3, 7, 3)),
    "prime-compact": (103, Parameters(5, 2, 5, 3, "compact")),
    "prime-three-slices": (103, Parameters(5, 2, 4, 4, "compact")),
    "odd-extension": (27, Parameters(4, 2, 4, 3, "compact")),
    "binary": (256, Parameters(4, 3, 7, 3)),
    "binary-reed-solomon": (256, Parameters(4, 3, 7, 2)),
    "additive-two": (256, Parameters(5, 2, 5, 3, "compact")),
    "additive-four": (256, Parameters(3, 4, 5, 2)),
}


@cache
def stripe(name):
    order, parameters = CODES[name]
    code = ReferenceCode(parameters, galois.GF(order))
    return code, code.encode(code.field.Random((parameters.k, parameters.subpacketization, 2), seed=order))


def run_repair(code, codeword, host, lost, intact_racks):
    """Checks that the lost positions come back exactly, and returns what crossed racks."""
    nodes_in = code.parameters.nodes_in
    wanted = repair.requests(code.parameters, host, len(lost), intact_racks)
    answers = {ask: repair.answer(code, host, ask, codeword[nodes_in(ask.rack)]) for ask in wanted}
    shards = dict(enumerate(codeword[nodes_in(host)]))
    expected = {position: shards.pop(position).tolist() for position in lost}
    rebuilt = repair.rebuild(code, host, shards, answers)
    assert {position: shard.tolist() for position, shard in rebuilt.items()} == expected
    return answers


def symbols_sent(answers):
    return sum(len(symbols) for symbols in answers.values())


def test_vectors_are_present():
    assert len(VECTORS) >= 8


@pytest.mark.parametrize("path", VECTORS, ids=lambda path: path.stem)
def test_vectors(path):
    vector = json.loads(path.read_text())
    parameters = Parameters(*(vector[key] for key in ("racks", "nodes_per_rack", "k", "helpers", "family")))
    code = ReferenceCode(parameters, galois.GF(vector["field_order"]), vector["coefficients"])
    codeword = code.field(vector["codeword"])
    assert parameters.subpacketization == vector["subpacketization"]
    assert np.array_equal(code.encode(codeword[: parameters.k]), codeword)
    for case in vector["repairs"]:
        answers = run_repair(code, codeword, case["host_rack"], case["lost_positions"], case["helper_order"])
        sent = [{"rack": ask.rack, "w": ask.word, "symbols": sums.tolist()} for ask, sums in answers.items()]
        assert sent == case["messages"]
        assert symbols_sent(answers) == case["cross_rack_symbols"]


@pytest.mark.parametrize("name", CODES)
def test_any_k_shards_decode(name):
    code, codeword = stripe(name)
    parameters, generator = code.parameters, random.Random(name)
    patterns = list(combinations(code.parity_checks, parameters.parities))
    assert all(invertible([beside(erased) for erased in generator.sample(patterns, min(70, len(patterns)))]))
    kept = generator.sample(range(parameters.nodes), parameters.k)
    assert np.array_equal(code.decode({node: codeword[node] for node in kept}), codeword)


def test_one_wrong_symbol_is_not_a_codeword():
    code, codeword = stripe("prime")
    damaged = codeword.copy()
    damaged[-1, -1, -1] += code.field(1)
    assert code.is_codeword(codeword)
    assert not code.is_codeword(damaged)


@pytest.mark.parametrize("name", CODES)
def test_rack_words_form_mds_codes(name):
    code, codeword = stripe(name)
    parameters = code.parameters
    racks = [codeword[parameters.nodes_in(rack)] for rack in range(parameters.racks)]
    for word in range(parameters.nodes_per_rack):
        checks = [code.rack_parity_check(rack, word) for rack in range(parameters.racks)]
        words = [code.rack_word(rack, word, shards) for rack, shards in enumerate(racks)]
        assert np.any(above(words))
        assert not np.any(times(beside(checks), above(words)))
        assert all(invertible([beside(lost) for lost in combinations(checks, parameters.rack_checks(word))]))


@pytest.mark.parametrize("name", CODES)
def test_repair_meets_the_bandwidth_bound(name):
    code, codeword = stripe(name)
    parameters, generator = code.parameters, random.Random(name)
    for host in range(parameters.racks):
        helpers = generator.sample(
            [rack for rack in range(parameters.racks) if rack != host], parameters.helpers
        )
        losses = parameters.optimal_losses - host % parameters.optimal_losses
        lost = generator.sample(range(parameters.nodes_per_rack), losses)
        answers = run_repair(code, codeword, host, lost, helpers)
        assert symbols_sent(answers) == bounds.bandwidth_bound(parameters, losses)


@pytest.mark.parametrize("name", ["prime", "binary", "additive-four"])
def test_repair_meets_the_access_bound(name):
    code, codeword = stripe(name)
    parameters, host = code.parameters, 1
    helpers = [rack for rack in range(parameters.racks) if rack != host]
    wanted = repair.requests(parameters, host, parameters.optimal_losses, helpers)
    layers = repair.layers_read(code, host, wanted)
    read = sum(len(rack_layers) for rack_layers in layers.values()) * parameters.nodes_per_rack
    assert read == bounds.access_bound(parameters, parameters.optimal_losses)
    for request in wanted:
        shards = codeword[parameters.nodes_in(request.rack)]
        only_read = code.field.Zeros(shards.shape)
        only_read[:, list(layers[request.rack])] = shards[:, list(layers[request.rack])]
        assert np.array_equal(*(repair.answer(code, host, request, source) for source in (shards, only_read)))


def test_a_summing_host_makes_other_groups_read_everything():
    code, _ = stripe("prime-compact")
    wanted = repair.requests(code.parameters, 2, 1, [0, 1, 3])
    assert repair.layers_read(code, 2, wanted) == {0: {0, 2}, 1: {1, 3}, 3: {0, 1, 2, 3}}


@pytest.mark.parametrize("name", ["prime", "prime-compact", "additive-two"])
def test_more_losses_cost_one_more_helper(name):
    code, codeword = stripe(name)
    parameters = code.parameters
    lost = range(parameters.nodes_per_rack)
    extra = (len(lost) - parameters.optimal_losses) * parameters.subpacketization // parameters.slices
    answers = run_repair(code, codeword, 2, lost, [4, 0, 3, 1])
    assert symbols_sent(answers) == bounds.bandwidth_bound(parameters, len(lost)) + extra


def test_whole_rack_sums_stand_in_for_missing_helpers():
    code, codeword = stripe("prime")
    shard = code.parameters.subpacketization
    assert symbols_sent(run_repair(code, codeword, 0, [1], [4, 2])) == 2 * shard
    assert symbols_sent(run_repair(code, codeword, 0, [0, 1, 2], [4, 2, 1])) == (1.5 + 1.5 + 3) * shard


@pytest.mark.parametrize(
    ("host", "losses", "intact_racks", "message"),
    [
        (0, 4, [1, 2, 3], "losses must be 1 to 3, not 4"),
        (5, 1, [1, 2, 3], "host must be 0 to 4, not 5"),
        (0, 1, [0, 1, 2], "other than the host"),
        (0, 1, [1, 1, 2], "distinct racks"),
        (0, 3, [1, 2], "rack word 2 needs 3 intact racks, not 2"),
    ],
)
def test_impossible_requests_are_named(host, losses, intact_racks, message):
    with pytest.raises(ValueError, match=message):
        repair.requests(CODES["prime"][1], host, losses, intact_racks)


def test_a_missing_answer_is_named():
    code, codeword = stripe("prime")
    answers = run_repair(code, codeword, 0, [0], [1, 2, 3])
    answers.popitem()
    with pytest.raises(ValueError, match="needs answers from 3 racks, not 2"):
        repair.recover_word(code, 0, 0, answers)
