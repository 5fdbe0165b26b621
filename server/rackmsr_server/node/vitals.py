"""What a node says of itself. It answers in time whatever the disk does, and keeps trying the disk out."""

import asyncio
from contextlib import suppress
from typing import Any

from rackmsr_proto import disks
from rackmsr_proto.disks import DiskState, unusable
from rackmsr_proto.errors import PeerFault, RackmsrError
from rackmsr_proto.rpc.chores import Spawn
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.peer_pb2 import PingReply
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.watch import Watch

# A ping goes by the last look at the disk once a call has waited the first of these, or it itself the second.
_LOOK_SECONDS = 0.5
_LONGEST_LOOK_SECONDS = 1.5
# A ping starts a trial write if the last ended this long ago.
_PROBE_SECONDS = 5.0
# A disk is slow once so many of those in a row have each taken so long.
_SLOW_PROBES = 3
_SLOW_SECONDS = 1.0


class Vitals:
    def __init__(self, disk: Disk, watch: Watch, clock: Clock, spawn: Spawn) -> None:
        self._disk = disk
        self._watch = watch
        self._clock = clock
        self._spawn = spawn
        self._last: PingReply | PeerFault = unusable(
            disk.node, DiskState.FAILED, "the disk has not been read"
        )
        # Those under way.
        self._looks = 0
        self._probing: asyncio.Task[None] | None = None
        self._counting: asyncio.Task[None] | None = None
        self._probed_at = clock.monotonic()
        self._slow_probes, self._probe_seconds = 0, 0.0

    async def report(self) -> PingReply:
        """Raises PeerFault if the node cannot serve."""
        now = self._clock.monotonic()
        is_due = self._disk.is_doubted or now >= self._probed_at + _PROBE_SECONDS
        if is_due and _is_over(self._probing):
            self._probing = self._spawn(self._probe())
        deadline = now + _LONGEST_LOOK_SECONDS
        if self._disk.is_doubted and self._probing:
            await self._wait(self._probing, deadline - _LOOK_SECONDS)
        # Looks do not pile up behind one that is stuck.
        if not self._looks or self._watch.stuck()[0] < _LOOK_SECONDS:
            await self._wait(self.look(), deadline, at_least=_LOOK_SECONDS)
        self.require_answering()
        if isinstance(self._last, PeerFault):
            raise PeerFault(self._last.fault)
        report = PingReply.FromString(self._last.SerializeToString())
        if self._disk.has_changed:  # So that nobody takes its files to be what they were.
            report.incarnation += "+"
        return self.complete(report)

    def look(self) -> "asyncio.Future[PingReply]":
        look = self._watch.start("look", self._disk.report)
        self._looks += 1
        look.add_done_callback(self._take_look)
        return look

    def complete(self, report: PingReply) -> PingReply:
        """Add what only the clock can tell to a report of the disk's."""
        report.ticket.CopyFrom(self._disk.ticket())
        report.disk.stuck_seconds = self._watch.stuck()[0]
        if self._slow_probes >= _SLOW_PROBES and report.disk.state == DiskState.SOUND:
            report.disk.state = DiskState.SLOW
            report.disk.reason = f"a small write takes {self._probe_seconds:.1f} s"
        return report

    def require_answering(self) -> None:
        """No more work is piled onto a disk that hangs."""
        seconds, call = self._watch.stuck()
        if seconds >= disks.HUNG_SECONDS:
            raise unusable(
                self._disk.node, DiskState.HUNG, f"the disk hangs: {call} has waited {seconds:.0f} s"
            )

    async def _wait(self, work: "asyncio.Future[Any]", deadline: float, at_least: float = 0.0) -> None:
        if at_least:
            await asyncio.wait([work], timeout=at_least)
        while (
            not work.done() and self._watch.stuck()[0] < _LOOK_SECONDS and self._clock.monotonic() < deadline
        ):
            await asyncio.wait([work], timeout=_LOOK_SECONDS / 5)

    def _take_look(self, look: "asyncio.Future[PingReply]") -> None:
        self._looks -= 1
        try:
            self._last = look.result()
        except PeerFault as error:
            self._last = error
        except Exception as error:  # Whatever it is, the last sound report must not stand.
            self._last = unusable(self._disk.node, DiskState.FAILED, str(error) or type(error).__name__)
        if self._disk.is_counting and _is_over(self._counting):
            self._counting = self._spawn(self._count())

    async def _probe(self) -> None:
        started = self._clock.monotonic()
        with suppress(RackmsrError):  # The look says so too.
            await self._watch.start("probe", self._disk.probe)
        self._probed_at = self._clock.monotonic()
        self._probe_seconds = self._probed_at - started
        self._slow_probes = self._slow_probes + 1 if self._probe_seconds >= _SLOW_SECONDS else 0

    async def _count(self) -> None:
        while self._disk.is_counting:
            await self._watch.start("read", self._disk.count_more)


def _is_over(task: asyncio.Task[None] | None) -> bool:
    return task is None or task.done()
