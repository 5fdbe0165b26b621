"""Which packs are worth writing anew. Pure."""

from collections.abc import Sequence
from typing import NamedTuple

from rackmsr_coordinator.catalog.keys.packs import Usage
from rackmsr_coordinator.journal import backlog


class Zeal(NamedTuple):
    # A pack with this much that is dead is rewritten.
    dead_percent: int
    # Light packs are merged once there are this many.
    light_packs: int


# Unasked, each byte that is written should free another.
BACKGROUND = Zeal(50, 8)
ON_REQUEST = Zeal(10, 2)


def light_weight() -> int:
    return backlog.PACK_WEIGHT // 4


def choose(wasteful: Sequence[Usage], light: Sequence[Usage], zeal: Zeal) -> list[int]:
    """The sources of the next pack. Each round leaves less waste or fewer packs, so the rounds end."""
    if dead := [pack.serial for pack in wasteful if not pack.weight]:
        return dead
    if not wasteful and len(light) < zeal.light_packs:
        return []
    chosen: list[int] = []
    room = backlog.PACK_WEIGHT
    for pack in dict.fromkeys([*wasteful, *light]):
        if pack.weight <= room or not chosen:
            chosen.append(pack.serial)
            room -= pack.weight
    return chosen
