"""The kernel's arithmetic on every path, its checks on buffers and programs, and the choice of path."""

import os
import subprocess
import sys
import threading
from array import array
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from rackmsr_codec import Code, KernelError, field, kernel
from rackmsr_codec.compiler.circuit import ZERO, Circuit
from rackmsr_codec.compiler.linker import link
from rackmsr_codec.kernel import _native
from rackmsr_codec.program import Program, ProgramCache
from tests.codec import builds, dense
from tests.codec.stripes import random_stripe, run

# Around every granule and around the tile.
WIDTHS = [1, 7, 8, 43, 63, 64, 65, 127, 129, 255, 256, 257, 2047, 2048, 2049, 2048 + 256, 4096 + 255]


def product_program(matrix: np.ndarray) -> Program:
    circuit = Circuit([matrix.shape[1]])
    return link(circuit, [circuit.product(matrix, circuit.inputs[0])])


def test_every_coefficient_times_every_byte(kernel_path):
    values = np.arange(256, dtype=np.uint8)
    assert np.array_equal(run(product_program(values[:, None]), [values[None]])[0], dense.PRODUCTS)


def test_every_loop_at_every_kind_of_width(kernel_path):
    generator = np.random.default_rng(0)
    theta = field.root_of_unity(3)
    matrices = [field.vandermonde([1, theta, theta ^ 1], 3)]
    for targets in range(1, 8):
        matrices += [
            generator.integers(2, 256, (targets, 5), np.uint8),
            field.vandermonde([2, 3, 9], targets),
        ]
    for matrix in matrices:
        program = product_program(matrix)
        for width in WIDTHS:
            rows = generator.integers(0, 256, (matrix.shape[1], width), np.uint8)
            assert np.array_equal(run(program, [rows])[0], dense.times(matrix, rows)), (matrix, width)


def test_outputs_may_be_zero_an_input_or_each_other(kernel_path):
    circuit = Circuit([2])
    first, second = circuit.inputs[0]
    total = circuit.sum([first, second])
    rows = np.array([[1, 2], [4, 8]], np.uint8)
    [output] = run(link(circuit, [[ZERO, second, total, total]]), [rows])
    assert output.tolist() == [[0, 0], [4, 8], [5, 10], [5, 10]]


@pytest.mark.parametrize("width", [0, 43, 2049])
@pytest.mark.parametrize("path", kernel.supported_paths())
def test_unaligned_buffers_and_nothing_written_beside_them(path, width):
    code = Code()
    stripe, size = random_stripe(code, width), 8 * width
    inputs = [memoryview(bytes(shard + 1) + stripe[shard].tobytes())[shard + 1 :] for shard in range(12)]
    padded = [bytearray(b"\xee" * (size + 303)) for _ in range(6)]
    with kernel.forced_path(path):
        code.encoder().run(inputs, [memoryview(buffer)[3 : 3 + size] for buffer in padded], width)
    assert padded == [b"\xee" * 3 + shard.tobytes() + b"\xee" * 300 for shard in stripe[12:]]


_SHARED = bytearray(20)


@pytest.mark.parametrize(
    ("inputs", "outputs", "width", "complaint"),
    [
        ([], [bytearray(8)], 4, "takes 1 input buffers, not 0"),
        ([bytes(12)], [bytearray(8)] * 2, 4, "takes 1 output buffers, not 2"),
        ([bytes(11)], [bytearray(8)], 4, "input 0 holds 11 bytes, not 3 rows of 4"),
        ([bytes(12)], [bytearray(9)], 4, "output 0 holds 9 bytes, not 2 rows of 4"),
        ([bytes(12)], [bytes(8)], 4, "output 0 is read-only"),
        ([memoryview(bytes(24))[::2]], [bytearray(8)], 4, "input 0 is not contiguous"),
        ([np.zeros((4, 3), np.uint8).T], [bytearray(8)], 4, "input 0 is not contiguous"),
        ([memoryview(_SHARED)[:12]], [memoryview(_SHARED)[11:19]], 4, "output 0 overlaps"),
        ([b""], [bytearray()], -1, "must not be negative"),
        ([bytes(2)], [bytearray()], 2**64 // 3 + 1, "input 0 holds 2 bytes"),
    ],
)
def test_bad_buffers_are_refused(inputs, outputs, width, complaint):
    with pytest.raises(ValueError, match=complaint):
        product_program(np.full((2, 3), 7, np.uint8)).run(inputs, outputs, width)


def test_buffers_are_let_go_after_a_refusal():
    source = bytearray(b"\x01")
    with pytest.raises(TypeError, match="bytes-like"):
        product_program(np.array([[7]], np.uint8)).run([source], ["text"], 1)
    source.clear()  # A bytearray that is still exported cannot be resized.


@pytest.mark.parametrize(
    ("word", "value", "complaint"),
    [
        (0, 1000, "cut short"),
        (2, 2**32 - 1, "too many rows"),
        (3, 2, "cut short"),
        (3, 0, "words follow"),
        (6, 2, "not 3 by 3"),
        (7, 7, "impossible shape"),
        (8, 50, "cut short"),
        (10, 0, "read-only"),
        (10, 2, "read-only"),
        (11, 3, "does not exist"),
    ],
)
def test_a_damaged_program_is_not_loaded(word, value, complaint):
    program = product_program(np.array([[7]], np.uint8))
    words = array("I", program.image)
    words[word] = value
    with pytest.raises(ValueError, match=complaint):
        replace(program, image=words.tobytes())


def test_threads_share_one_program():
    code = Code()
    stripes = [random_stripe(code, 9000, seed) for seed in range(4)] * 10
    with ThreadPoolExecutor(4) as pool:
        parities = list(pool.map(lambda stripe: code.encode(stripe[:12]), stripes))
    assert all(np.array_equal(parity, stripe[12:]) for parity, stripe in zip(parities, stripes, strict=True))


def test_other_threads_run_while_a_program_does():
    program, width = product_program(np.full((6, 12), 7, np.uint8)), 1 << 16
    inputs, outputs = [bytes(12 * width)], [bytearray(6 * width)]
    go, ran = threading.Event(), []
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # Now the GIL changes hands only when it is given up.
    try:
        other.start()
        go.set()
        for _ in range(10_000):
            if not ran:
                program.run(inputs, outputs, width)
        assert ran
    finally:
        sys.setswitchinterval(interval)
        other.join()


def _active_path_with(name: str) -> subprocess.CompletedProcess:
    command = [sys.executable, "-c", "from rackmsr_codec import kernel; print(kernel.active_path())"]
    return subprocess.run(command, env={**os.environ, "RACKMSR_KERNEL": name}, capture_output=True, text=True)


def test_the_environment_chooses_the_path():
    assert _active_path_with("").stdout.strip() == kernel.supported_paths()[0]
    assert _active_path_with("portable").stdout.strip() == "portable"
    assert "has no kernel path 'abacus'" in _active_path_with("abacus").stderr


def test_the_self_check_notices_a_faulty_instruction(tmp_path):
    result = subprocess.run(builds.modelled(tmp_path, "avx2-gfni", error=1), input=b"", capture_output=True)
    assert b"fails its self-check" in result.stderr


@pytest.mark.skipif(len(kernel.supported_paths()) < 2, reason="this processor has only the portable path")
def test_a_path_that_fails_its_self_check_is_never_used(monkeypatch):
    fastest, following = kernel.supported_paths()[:2]
    monkeypatch.delenv("RACKMSR_KERNEL", raising=False)
    monkeypatch.setattr(_native, "self_check", lambda name: name != fastest)
    with pytest.warns(RuntimeWarning, match="disagrees with the portable one"):
        assert kernel._default_path.__wrapped__() == following
    with pytest.raises(KernelError, match="disagrees"), kernel.forced_path(fastest):
        pass


def test_the_cache_is_bounded_and_drops_the_least_recently_used():
    built = []

    def get(cache, key):
        return cache.get(key, lambda: built.append(key) or product_program(np.array([[key]], np.uint8)))

    tiny = ProgramCache(0)
    assert get(tiny, 2) is get(tiny, 2)
    cache = ProgramCache(3 * tiny.size_bytes)
    built.clear()
    for key in (2, 3, 4, 2, 5, 2, 4, 3):
        get(cache, key)
        assert cache.size_bytes <= cache.capacity_bytes
    assert built == [2, 3, 4, 5, 3]


def test_buffers_for_outputs_start_on_a_cache_line():
    buffers = [kernel.aligned_empty(size) for size in WIDTHS]
    assert [(len(buffer), buffer.ctypes.data % 64) for buffer in buffers] == [(size, 0) for size in WIDTHS]
