"""The states of a node's disk, as nodes report them and status shows them."""

from enum import StrEnum

# A disk with a call that has waited this long is not waited for, if another can stand in.
STUCK_SECONDS = 1.25
# After this long it is hung, and its node counts as down.
HUNG_SECONDS = 15.0


class DiskState(StrEnum):
    SOUND = "sound"
    SLOW = "slow"
    READ_ONLY = "read-only"
    NO_SPACE = "no-space"
    NO_INODES = "no-inodes"
    # In these, the node serves nothing.
    HUNG = "hung"
    FAILED = "failed"
    UNMOUNTED = "unmounted"
    FOREIGN = "foreign"
    EJECTED = "ejected"
