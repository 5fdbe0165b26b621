"""The codec's errors. A malformed argument, such as a buffer of the wrong size, is a plain ValueError."""


class CodecError(Exception):
    """The root of the codec's own errors."""


class ProfileError(CodecError, ValueError):
    """No supported code has these parameters."""


class CoefficientError(CodecError, ValueError):
    """These coefficients do not guarantee that every loss of up to r shards can be repaired."""


class KernelError(CodecError):
    """The kernel path that was asked for cannot be used on this machine."""


class Unrecoverable(CodecError, ValueError):
    """Fewer than k shards are left."""

    def __init__(self, found: int, needed: int) -> None:
        super().__init__(found, needed)
        self.found = found
        self.needed = needed

    def __str__(self) -> str:
        return f"found {self.found} shards, but {self.needed} are needed"
