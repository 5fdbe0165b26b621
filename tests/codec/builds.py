"""Builds of the engine that run outside Python: for another processor, with a model, or sanitized."""

import os
import shutil
import struct
import subprocess
from collections.abc import Sequence
from pathlib import Path

import pytest

from rackmsr_codec import kernel
from rackmsr_codec.program import Program

HERE = Path(__file__).parent
KERNEL = HERE.parents[1] / "codec" / "rackmsr_codec" / "kernel"


def neon(folder: Path) -> list[str]:
    """The command that runs the NEON path under qemu-user."""
    compiler = "aarch64-linux-gnu-gcc"
    _need(shutil.which(compiler), "gcc-aarch64-linux-gnu")
    _need(_compiles(compiler, "#include <stdio.h>"), "libc6-dev-arm64-cross")
    _need(shutil.which("qemu-aarch64"), "qemu-user")
    return ["qemu-aarch64", _build(folder, "neon", compiler, ["-O3", "-static"]), "neon"]


def modelled(folder: Path, path: str, error: int = 0) -> list[str]:
    """The command that runs a GFNI path with a software model in place of its one GFNI instruction."""
    registers = path.removesuffix("-gfni")
    if registers not in kernel.supported_paths():
        pytest.skip(f"the rest of {path} needs a processor with {registers}")
    _need(_compiles("cc", "#include <simde/simde-arch.h>"), "libsimde-dev")
    flags = ["-O0", "-Wno-psabi", f"-DMODEL_ERROR={error}"]
    return [_build(folder, path, "cc", flags, ["-mavx2", "-include", str(HERE / "gfni_model.h")]), path]


def sanitized(folder: Path, path: str) -> list[str]:
    """The command that runs a path and stops at any overrun or undefined behaviour."""
    flags = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    return ["env", "ASAN_OPTIONS=detect_leaks=0", _build(folder, path, "cc", flags), path]


def run_in(
    driver: subprocess.Popen, program: Program, inputs: Sequence, outputs: Sequence, width: int
) -> None:
    """`Program.run`, by way of a running driver.c."""
    driver.stdin.write(struct.pack("II", len(program.image) // 4, width) + program.image)
    driver.stdin.write(b"".join(map(bytes, inputs)))
    driver.stdin.flush()
    for output in outputs:
        assert driver.stdout.readinto(output) == memoryview(output).nbytes, "the driver stopped"


def _build(folder: Path, path: str, compiler: str, flags: list[str], path_flags: Sequence[str] = ()) -> str:
    """Compiles only one path beside the portable one, since each takes seconds; weak stubs fill the list."""
    command = [compiler, "-std=c11", "-Wall", "-Werror", f"-I{KERNEL}", *flags]
    own = KERNEL / f"path_{path.replace('-', '_')}.c"
    unused = {source.stem.removeprefix("path_") for source in KERNEL.glob("path_*.c")} - {"portable"}
    stubs = "".join(f'__attribute__((weak)) const struct path {name}_path = {{""}};\n' for name in unused)
    (folder / "stubs.c").write_text(f'#include "engine.h"\n{stubs}')
    common = {KERNEL / name for name in ("engine.c", "field.c", "paths.c", "path_portable.c")} - {own}
    subprocess.run([*command, *path_flags, "-c", own, "-o", "own.o"], cwd=folder, check=True)
    subprocess.run(
        [*command, HERE / "driver.c", *common, "own.o", "stubs.c", "-o", "driver"], cwd=folder, check=True
    )
    return str(folder / "driver")


def _compiles(compiler: str, source: str) -> bool:
    result = subprocess.run([compiler, "-E", "-"], input=source, text=True, capture_output=True, check=False)
    return result.returncode == 0


def _need(present: object, package: str) -> None:
    if not present:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"needs the Debian package {package}")
