from collections.abc import Sequence

from rackmsr_codec.kernel import Buffer

def supported_paths() -> list[str]:
    """The paths whose instructions this processor has, fastest first."""

def self_check(path: str, /) -> bool:
    """Whether every loop of the path gives the portable path's results."""

def load(image: bytes, /) -> object:
    """Copy a program laid out as engine.h says. ValueError if running it would not be safe."""

def run(
    program: object, path: str, inputs: Sequence[Buffer], outputs: Sequence[Buffer], width: int, /
) -> None:
    """Run a loaded program; see `Program.run`."""

def reduce(matrix: Buffer, rows: int, /) -> bool:
    """In [A | B] with A square, replace B by A⁻¹B and spoil A. False if A is singular."""

def products() -> bytes:
    """The field's 256 × 256 multiplication table."""
