"""The only source of chance in the protocol's code."""

import random
from typing import Protocol


class Randomness(Protocol):
    def randbytes(self, count: int, /) -> bytes: ...

    def randrange(self, stop: int, /) -> int: ...


SYSTEM_RANDOMNESS: Randomness = random.SystemRandom()
