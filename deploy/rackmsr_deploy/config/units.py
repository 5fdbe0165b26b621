"""Sizes and link rates as people write them."""

import re
from fractions import Fraction

_QUANTITY = re.compile(r"(\d+(?:\.\d+)?) ?([a-z]*)", re.ASCII)
_PREFIXES = "kmgtp"
_BYTES = {
    "": 1,
    "b": 1,
    **{f"{prefix}b": 1000**power for power, prefix in enumerate(_PREFIXES, 1)},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate(_PREFIXES, 1)},
}
_BITS = {"kbit": 10**3, "mbit": 10**6, "gbit": 10**9}
_SLOWEST_BITS = 100_000


def _parse(text: str, units: dict[str, int]) -> int | None:
    match = _QUANTITY.fullmatch(text.strip().lower())
    return int(Fraction(match[1]) * units[match[2]]) if match and match[2] in units else None


def parse_size(text: str) -> int:
    if (size := _parse(text, _BYTES)) is None:
        raise ValueError(f"{text!r} is not a size such as 4096, 64MiB or 2TB")
    return size


def parse_rate(text: str) -> int:
    """In bits a second."""
    if (rate := _parse(text, _BITS)) is None or rate < _SLOWEST_BITS:
        raise ValueError(f"{text!r} is not a link rate of 100kbit or more, such as 100mbit or 1gbit")
    return rate


def exact_size(size: int) -> str | int:
    """The shortest spelling that `parse_size` reads back as `size`."""
    for power in range(len(_PREFIXES), 0, -1):
        if size and size % 1024**power == 0:
            return f"{size // 1024**power}{_PREFIXES[power - 1].upper()}iB"
    return size
