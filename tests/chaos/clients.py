"""The workload. Every answer goes into the history, and every byte read is compared at once."""

import itertools
import math
import random
import time
from collections import Counter, defaultdict

from rackmsr import InvalidArgument, NotFound, PreconditionFailed, Unavailable, Unreachable
from tests.chaos.checker import FOUND, Operation

# A few keys are contested at a time. Moving on keeps each history short, and leaves objects at rest.
_HOT_KEYS = 3
_OPERATIONS_PER_KEY = 15
_SIZES = [0, 1, 4096, 4096, 100_000, 300_000, 1_000_000]
_PAUSE_SECONDS = 0.1


class Workload:
    def __init__(self, seed, segment_bytes):
        self.histories = defaultdict(list)
        self.counts = Counter()
        self.wrong = []
        self._sizes = [*_SIZES, segment_bytes + 70_000]
        self._pool = random.Random(seed).randbytes(2 * max(self._sizes))
        self._values = itertools.count()
        self._turns = itertools.count()

    def body(self, value):
        chance = random.Random(value)
        size = chance.choice(self._sizes)
        start = chance.randrange(len(self._pool) - size)
        return self._pool[start : start + size]

    def step(self, store, chance):
        key = f"key{next(self._turns) // _OPERATIONS_PER_KEY + chance.randrange(_HOT_KEYS)}"
        kind = chance.choices(["put", "get", "range", "delete"], [4, 3, 2, 1])[0]
        try:
            if kind == "put":
                value = next(self._values)
                self._write(
                    key, "put", value, lambda: store.put(key, self.body(value), metadata={"v": str(value)})
                )
            elif kind == "delete":
                self._write(key, "delete", FOUND, lambda: store.delete(key))
            else:
                span = (
                    (chance.choice(self._sizes) // 2, chance.choice(self._sizes)) if kind == "range" else ()
                )
                self.read(store, key, *span)
            self.counts[kind] += 1
        except (Unavailable, PreconditionFailed):  # The latter: replaced in the middle of a resumed read.
            self.counts["refused"] += 1
            time.sleep(_PAUSE_SECONDS)

    def read(self, store, key, offset=0, length=None):
        start = time.monotonic()
        try:
            with store.read(key, offset, length) as reader:
                value = int(reader.info.attributes.metadata["v"])
                if b"".join(reader) != self.body(value)[offset:][:length]:
                    self.wrong.append(f"{key}: wrong bytes of value {value} from offset {offset}")
        except NotFound:
            value = None
        except InvalidArgument:  # The offset is past the end of whichever version it was.
            return
        self.histories[key].append(Operation("get", value, start, time.monotonic()))

    def _write(self, key, kind, value, action):
        """A refusal is left out of the history, so it must have had no effect."""
        start = time.monotonic()
        try:
            action()
        except NotFound:
            value = None
        except Unreachable:
            self.histories[key].append(Operation(kind, value, start, math.inf))
            raise
        self.histories[key].append(Operation(kind, value, start, time.monotonic()))
