"""Repair's part for records: a lost copy of an entry is written anew from the catalog, as is a lost pack."""

from rackmsr_coordinator.journal.recorder import Recorder
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.repair.account import Account
from rackmsr_coordinator.upkeep.packer import Packer
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.settings_pb2 import CoordinatorSettings

# How often the copies are counted if no node is seen to change: a scrub may have found rot.
_RECOUNT_SECONDS = 10.0


class JournalRepairs:
    def __init__(
        self, settings: CoordinatorSettings, roster: Roster, recorder: Recorder, packer: Packer, clock: Clock
    ) -> None:
        self._settings = settings
        self._roster = roster
        self._recorder = recorder
        self._packer = packer
        self._clock = clock
        self._counted: object = None
        self._counted_at = 0.0

    async def repair(self, account: Account) -> None:
        """For an operator."""
        try:
            account.report.restored_copies = await self._recorder.restore(self._counting())
            await self._packer.replace_lost_packs()
        except RackmsrError as error:
            account.fault(str(error))

    async def tend(self) -> None:
        """A copy is so cheap that one which is known to be lost does not wait for the repair delay."""
        roster, now = self._roster, self._clock.monotonic()
        nodes = roster.serving()
        is_wanted = self._settings.auto_repair or not all(node.active for node in nodes)
        if not (is_wanted and roster.marks.backlog) or any(map(_is_in_doubt, nodes)):
            return
        since = self._clock.time() - self._settings.repair_delay_seconds
        away = [
            node for node in nodes if node.active and node.down_since is not None and node.down_since > since
        ]
        counting = self._counting() | {node.id: node.report.incarnation for node in away}
        if counting != self._counted or now > self._counted_at + _RECOUNT_SECONDS:
            self._counted, self._counted_at = counting, now
            await self._recorder.restore(counting)

    def _counting(self) -> dict[int, str]:
        nodes = self._roster.nodes
        return {node: seen for node, seen in self._roster.incarnations().items() if nodes[node].active}


def _is_in_doubt(node: Node) -> bool:
    """It has only restarted, most likely, and its audit is about to say so."""
    return node.up and not (node.is_audited or node.report.journal.failure)
