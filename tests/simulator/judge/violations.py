"""The ways in which a run can go wrong."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    LOST = "an acknowledged object was lost"
    RETURNED = "a deleted key came back"
    REFUSED_TOOK_EFFECT = "a refused write took effect"
    WRONG_ANSWER = "a wrong answer"
    WRONG_VERSIONS = "a wrong answer on versions, tags or settings"
    WRONG_ACCESS = "a removed key was let in, or a valid one shut out"
    EXPIRED_EARLY = "a lifecycle rule acted before its time"
    NEVER_EXPIRED = "a lifecycle rule did not act"
    LIVE_SHARD_DELETED = "a live shard was deleted"
    DELETE_NEEDS_ROOM = "a delete was refused for lack of room"
    FALSE_HEALTH = "status said healthy with a shard gone"
    NO_NOTE = "status had no note on a lasting fault"
    NO_WAY_OUT = "the runbook has no way out"
    NO_REST = "the cluster did not come to rest"
    STRAY_FILE = "a file that nothing names"


class Violation(NamedTuple):
    kind: Kind
    text: str
    moment: float
    key: str | None = None
    # Where its story starts.
    since: float = 0.0

    def __str__(self):
        return f"{self.kind}: {self.text}"
