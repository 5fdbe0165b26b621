"""What one repair holds against peers that answer pings, and have failed at their work all the same. Pure."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import TypeVar

from rackmsr_coordinator.members import witnesses
from rackmsr_coordinator.members.topology import Member
from rackmsr_proto.v1.peer_pb2 import Fault

T = TypeVar("T")

# A failure of one kind is forgiven once.
STRIKES = 2


class Grudges:
    def __init__(self) -> None:
        self._failures: Counter[str] = Counter()
        self._refusals: Counter[str] = Counter()
        self._disputes: Counter[tuple[Member, Member]] = Counter()
        # By segment, the nodes that cannot write its file.
        self._bad_files: defaultdict[bytes, set[str]] = defaultdict(set)
        # Rises with each fault that is noted. By fault, what it had come to then.
        self.moment = 0
        self._noted: dict[tuple[str, str, bytes], int] = {}

    def note(self, fault: Fault, accused: Member | None, witness: Member | None, planned_at: int) -> None:
        """One failure that stops several orders is one strike: it counts only against a plan made since."""
        which = fault.peer, fault.witness, fault.shard.SerializeToString()
        if self._noted.get(which, 0) > planned_at:
            return
        self._noted[which] = self.moment = self.moment + 1
        if fault.kind == Fault.PEER_FAILED and accused and accused.up and witness not in (None, accused):
            self._disputes[witness or accused, accused] += 1
        elif fault.kind == Fault.PEER_FAILED:
            self._failures[fault.peer] += 1
        elif fault.kind == Fault.WRITE_FAILED and fault.HasField("shard"):
            self._bad_files[fault.shard.segment_id].add(fault.peer)
        elif fault.kind in (Fault.DISK_FULL, Fault.STALE, Fault.WRITE_FAILED):
            self._refusals[fault.peer] += 1

    def avoided(self, standing: Mapping[Member, Collection[Member]]) -> set[str]:
        """The nodes and relayers to do without. `standing` are the accusations that pings bear out."""
        accusations = defaultdict(set, {witness: set(peers) for witness, peers in standing.items()})
        for witness, accused in _struck(self._disputes):
            accusations[witness].add(accused)
        return _struck(self._failures) | {member.name for member in witnesses.to_leave_out(accusations)}

    def refusing(self, segment_id: bytes) -> set[str]:
        """The nodes that are to get no shard of this segment."""
        return _struck(self._refusals) | self._bad_files.get(segment_id, set())


def _struck(counts: Counter[T]) -> set[T]:
    return {each for each, count in counts.items() if count >= STRIKES}
