"""Finds the relayer that gives wrong results. Pure.

A sum hides which helper was wrong. So a segment that came out wrong is tried once more with the very same
relayers, and then with each of them left out in turn.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rackmsr_coordinator.members.topology import Member
from rackmsr_coordinator.repair.orders import Team


class Lineup(NamedTuple):
    # Those that the plan is to count on. It does not avoid a suspect's rack, whose work another relayer does:
    # a different plan might happen to spare the culprit, and the suspect would then take the blame.
    racks: Collection[str]
    relayers: Mapping[str, Sequence[Member]]


@dataclass
class _Case:
    team: Team
    failures: int = 0

    @property
    def suspect(self) -> Member | None:
        racks, turn = sorted(self.team), self.failures - 2
        return self.team[racks[turn]] if 0 <= turn < len(racks) else None


class Suspects:
    def __init__(self) -> None:
        self._cases: dict[bytes, _Case] = {}

    def __contains__(self, segment_id: bytes) -> bool:
        return segment_id in self._cases

    def note(self, segment_id: bytes, team: Team) -> bool:
        """It came out wrong with this team. Returns whether that is the first time."""
        case = self._cases.setdefault(segment_id, _Case(team))
        case.failures += 1
        return case.failures == 1

    def lineup(self, segment_id: bytes, usable: Mapping[str, Sequence[Member]]) -> Lineup | None:
        """For the next try. None once everybody has been left out."""
        case = self._cases.get(segment_id)
        if case and not all(relayer in usable.get(rack, ()) for rack, relayer in case.team.items()):
            # With two of them changed, a success would prove nothing against the suspect.
            del self._cases[segment_id]
            case = None
        if not case:
            return Lineup(usable.keys(), usable)
        if case.failures > len(case.team) + 1:
            return None
        # Another rack stands in for the suspect. The others of its own may be on the same bad machine.
        others = {rack: [relayer] for rack, relayer in case.team.items() if relayer is not case.suspect}
        return Lineup(case.team.keys(), others)

    def close(self, segment_id: bytes) -> Member | None:
        """It has come out right. Returns the culprit, if that took leaving one out."""
        case = self._cases.pop(segment_id, None)
        return case.suspect if case else None
