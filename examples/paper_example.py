"""The (8, 4, 4) code over GF(27) from Section III of Zhao, Wu and Cheng, built and put to work.

    pip install 'rackmsr[reference]'
    python examples/paper_example.py

Four racks of two nodes hold four data shards of four symbols each. The script decodes after every loss
of four nodes, then repairs a whole rack. It exits with status 1 if any result is wrong.
"""

import sys
from itertools import combinations

import numpy as np

from rackmsr_codec.reference import Parameters, ReferenceCode, bounds, coefficients, repair

# isort: split
# After the reference, which says how to get galois when it is missing.
import galois

HOST = 0


def show(symbols: galois.FieldArray) -> str:
    return " ".join(f"{symbol:2}" for symbol in symbols.flatten().tolist())


def decode_every_loss(code: ReferenceCode, codeword: galois.FieldArray) -> bool:
    patterns = list(combinations(range(code.parameters.nodes), code.parameters.k))
    decoded = sum(
        np.array_equal(code.decode({node: codeword[node] for node in kept}), codeword) for kept in patterns
    )
    print(f"\nLose any {code.parameters.parities} nodes: {decoded} of {len(patterns)} patterns decode.")
    return decoded == len(patterns)


def repair_a_rack(code: ReferenceCode, codeword: galois.FieldArray) -> bool:
    parameters = code.parameters
    losses = parameters.nodes_per_rack
    helpers = [rack for rack in range(parameters.racks) if rack != HOST]
    wanted = repair.requests(parameters, HOST, losses, helpers)
    layers = repair.layers_read(code, HOST, wanted)

    print(f"\nLose both nodes of rack {HOST}:")
    answers = {}
    for request in sorted(wanted):
        answers[request] = repair.answer(code, HOST, request, codeword[parameters.nodes_in(request.rack)])
        print(
            f"  rack {request.rack} sends layers {sorted(layers[request.rack])} "
            f"of its sum {request.word}:  {show(answers[request])}"
        )
    rebuilt = repair.rebuild(code, HOST, {}, answers)
    for position, shard in rebuilt.items():
        print(f"  rebuilt node {position}:  {show(shard)}")

    sent = sum(symbols.size for symbols in answers.values())
    read = sum(parameters.nodes_per_rack * len(rack_layers) for rack_layers in layers.values())
    least_sent, least_read = (
        bounds.bandwidth_bound(parameters, losses),
        bounds.access_bound(parameters, losses),
    )
    print(f"\n{sent} symbols sent (bound {least_sent}), {read} read (bound {least_read}).")
    print(f"Decoding would send and read {parameters.k * parameters.subpacketization}.")
    exact = all(
        np.array_equal(rebuilt[g], codeword[node]) for g, node in enumerate(parameters.nodes_in(HOST))
    )
    return exact and sent == least_sent and read == least_read


def main() -> int:
    field = galois.GF(27)
    parameters = Parameters(racks=4, nodes_per_rack=2, k=4, helpers=3)
    code = ReferenceCode(parameters, field, coefficients.explicit(parameters, field))
    print(
        f"GF({field.order}): ξ is a root of {field.irreducible_poly}, and aξ² + bξ + c is written 9a + 3b + c"
    )
    print(f"Coefficients λ_i = ξ^i:  {show(code.coefficients)}\n")

    data = field.Range(1, 17).reshape(parameters.k, parameters.subpacketization, 1)
    codeword = code.encode(data)
    for node, shard in enumerate(codeword):
        role = "data" if node < parameters.k else "parity"
        print(f"  rack {node // parameters.nodes_per_rack}  node {node}  {role:6}  {show(shard)}")

    results = [decode_every_loss(code, codeword), repair_a_rack(code, codeword)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
