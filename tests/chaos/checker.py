"""Decides whether the answers for one key could have come from operations done one at a time.

It searches for an order that keeps to real time, in which every read sees the last write (linearizability).
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Operation:
    """`value` is what a put wrote or a get saw. None is "no object": for a delete, what it found.

    A write that got no answer has no end, and may take effect at any later time or never.
    """

    kind: str
    value: int | None
    start: float
    end: float = math.inf


FOUND = -1  # The value of a delete that removed something, or that got no answer.


def is_linearizable(history):
    operations = sorted(history, key=lambda operation: operation.start)
    everything = frozenset(range(len(operations)))
    stack, seen = [(everything, None)], set()
    while stack:
        left, state = stack.pop()
        deadline = min((operations[index].end for index in left), default=math.inf)
        if deadline == math.inf:
            return True
        # The stack takes the last first, so the operation that must happen soonest is tried first.
        for index in sorted(left, key=lambda index: -operations[index].end):
            operation = operations[index]
            if operation.start > deadline:
                continue
            for following in _outcomes(operation, state):
                if (step := (left - {index}, following)) not in seen:
                    seen.add(step)
                    stack.append(step)
    return False


def _outcomes(operation, state):
    if operation.kind == "put":
        return [operation.value]
    if operation.kind == "get":
        return [state] if operation.value == state else []
    return [None] if (operation.value == FOUND) == (state is not None) else []
