"""Rack-aware MSR codes over GF(2^8): encoding, decoding and repair. No I/O and no clock.

`Code` is the way in. `rackmsr_codec.repair` plans repairs and compiles each rack's part in them.
"""

from rackmsr_codec.code import Code
from rackmsr_codec.errors import CodecError, CoefficientError, KernelError, ProfileError, Unrecoverable
from rackmsr_codec.profile import Profile

__all__ = [
    "Code",
    "CodecError",
    "CoefficientError",
    "KernelError",
    "Profile",
    "ProfileError",
    "Unrecoverable",
]
