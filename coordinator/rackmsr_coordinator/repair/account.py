"""Builds a repair's report, keeping what was measured apart from what was computed. Pure."""

from collections import Counter
from collections.abc import Iterable

from rackmsr_codec import Profile
from rackmsr_codec.repair import Step
from rackmsr_coordinator.catalog.files.segments import Stored
from rackmsr_coordinator.members.topology import Member
from rackmsr_coordinator.repair.decide import Decision
from rackmsr_coordinator.repair.orders import Team, Work
from rackmsr_proto import limits
from rackmsr_proto.rpc.meter import crosses_racks
from rackmsr_proto.runtime.clock import Clock
from rackmsr_proto.v1.admin_pb2 import RepairReport
from rackmsr_proto.v1.relayer_pb2 import RebuildProgress

_FAULTS_KEPT = 100


class Account:
    def __init__(
        self, profile: Profile, clock: Clock, strategy: str, *, automatic: bool = False, dry_run: bool = False
    ) -> None:
        self.report = RepairReport(
            strategy=strategy, automatic=automatic, dry_run=dry_run, cut_set_bound_applies=True
        )
        self._profile = profile
        self._clock = clock
        self._started = self._clock.monotonic()
        self._cases: dict[str, RepairReport.Case] = {}
        self._carried: Counter[Member] = Counter()
        # Serials of the first segments that are beyond repair.
        self.lost: set[int] = set()

    def measured(self, progress: RebuildProgress, host: Member, team: Team) -> None:
        self.report.helper_read_bytes += progress.helper_read_bytes
        for flow in filter(crosses_racks, progress.flows):
            self.report.cross_rack_payload_bytes += flow.payload_bytes
            self.report.cross_rack_wire_bytes += flow.wire_bytes
            self._carried[host] += flow.payload_bytes
        for rack, relayer in team.items():
            self._carried[relayer] += progress.relayed_bytes.get(rack, 0)

    def rebuilt(self, segment: Stored, shards: int) -> None:
        self.report.rebuilt_shards += shards
        self.report.rebuilt_bytes += shards * segment.geometry.shard_bytes

    def planned(self, work: Work, decision: Decision) -> None:
        """Enter the plan that was carried out, or in a dry run would be."""
        report, plan, columns = self.report, decision.plan, work.segment.geometry.columns
        if plan is None:
            return
        counts = [self._predict(work, step) for step in plan.steps]
        predicted = columns * sum(crossing for crossing, _ in counts)
        report.predicted_bytes += predicted
        report.cut_set_bound_bytes += plan.bound_subchunks * columns
        report.cut_set_bound_applies &= plan.is_bound
        report.plain_bytes += decision.plain_subchunks * columns
        if report.dry_run:
            report.cross_rack_payload_bytes += predicted
            report.helper_read_bytes += columns * sum(read for _, read in counts)
        if plan.case not in self._cases:
            steps = [self._describe(work, step) for step in plan.steps]
            self._cases[plan.case] = report.cases.add(case=plan.case, reason=plan.reason, steps=steps)
        case = self._cases[plan.case]
        case.segments += 1
        case.lost_shards += sum(len(step.rebuilds) for step in plan.steps)
        case.predicted_bytes += predicted

    def unrecoverable(self, segment: Stored) -> None:
        if len(self.lost) < limits.PAGE_ENTRIES:
            self.lost.add(segment.serial)

    def fault(self, message: str) -> None:
        if len(self.report.faults) < _FAULTS_KEPT and message not in self.report.faults:
            self.report.faults.append(message)

    def close(self, relayers: Iterable[Member]) -> RepairReport:
        for each in () if self.report.dry_run else relayers:
            self.report.relayers.add(name=each.name, rack=each.rack, payload_bytes=self._carried[each])
        self.report.seconds = self._clock.monotonic() - self._started
        self.report.finished_ns = self._clock.time_ns()
        return self.report

    def _predict(self, work: Work, step: Step) -> tuple[int, int]:
        """Sub-chunks of a stripe that cross racks, and that are read outside the rack of the step's relayer.

        They are the planner's figures unless a rack has no relayer. Then what is read there crosses raw.
        """
        profile, here = self._profile, work.acting_for(work.rack_at(step.host))
        parts = [(step.host, step.reads(profile, step.host), 0)]
        parts += [(x, step.reads(profile, x), step.message_rows(profile, x)) for x in step.helpers(profile)]
        parts += [(x, step.whole_reads(profile, x), 0) for x in step.partners(profile)]
        crossing = profile.subpacketization * sum(work.targets[shard].rack != here for shard in step.rebuilds)
        read = 0
        for position, reads, message_rows in parts:
            if (rack := work.rack_at(position)) != here:
                rows = sum(len(each.layers) for each in reads)
                read += rows
                crossing += message_rows if rack in work.relayers else rows
        return crossing, read

    def _describe(self, work: Work, step: Step) -> str:
        profile = self._profile
        shares = ", ".join(
            f"{work.rack_at(helper)} {step.message_rows(profile, helper) / profile.subpacketization:.3g}"
            for helper in step.helpers(profile)
        )
        lost = ", ".join(work.targets[index].name for index in step.rebuilds)
        dropped = dict.fromkeys(work.placement[root.shard].name for root in step.roots)
        how = f"{step.method}, filtered of {' and '.join(dropped)}" if dropped else step.method
        shared = "".join(
            f"; shared with {work.rack_at(partner)}: {len(step.rebuilds_in(profile, partner))}"
            for partner in step.partners(profile)
        )
        host = work.rack_at(step.host)
        return f"{host} rebuilds {lost} ({how}); shards' worth sent: {shares or 'none'}{shared}"
