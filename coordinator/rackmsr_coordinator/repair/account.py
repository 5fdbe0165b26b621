"""Builds a repair's report, keeping what was measured apart from what was computed. Pure."""

from collections.abc import Sequence

from rackmsr_codec import Profile
from rackmsr_codec.repair import Step
from rackmsr_coordinator.catalog.segments import Stored
from rackmsr_coordinator.members.topology import Node
from rackmsr_coordinator.repair.decide import Decision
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
        self.report = RepairReport(strategy=strategy, automatic=automatic, dry_run=dry_run)
        self._profile = profile
        self._clock = clock
        self._started = self._clock.monotonic()
        self._cases: dict[str, RepairReport.Case] = {}
        self._unrecoverable: set[str] = set()

    def measured(self, progress: RebuildProgress) -> None:
        self.report.helper_read_bytes += progress.helper_read_bytes
        for flow in filter(crosses_racks, progress.flows):
            self.report.cross_rack_payload_bytes += flow.payload_bytes
            self.report.cross_rack_wire_bytes += flow.wire_bytes

    def rebuilt(self, segment: Stored, shards: int) -> None:
        self.report.rebuilt_shards += shards
        self.report.rebuilt_bytes += shards * segment.geometry.shard_bytes

    def planned(self, segment: Stored, decision: Decision, placement: Sequence[Node]) -> None:
        """Enter the plan that was carried out, or in a dry run would be."""
        report, plan, columns = self.report, decision.plan, segment.geometry.columns
        if plan is None:
            return
        predicted = plan.cross_rack_subchunks * columns
        report.predicted_bytes += predicted
        report.cut_set_bound_bytes += plan.bound_subchunks * columns
        report.plain_bytes += decision.plain_subchunks * columns
        if report.dry_run:
            report.cross_rack_payload_bytes += predicted
            report.helper_read_bytes += plan.helper_read_subchunks * columns
        if plan.case not in self._cases:
            final = [decision.targets.get(index, node) for index, node in enumerate(placement)]
            steps = [self._describe(step, final) for step in plan.steps]
            self._cases[plan.case] = report.cases.add(case=plan.case, reason=plan.reason, steps=steps)
        case = self._cases[plan.case]
        case.segments += 1
        case.lost_shards += sum(len(step.rebuilds) for step in plan.steps)
        case.predicted_bytes += predicted

    def unrecoverable(self, key: str) -> None:
        if len(self._unrecoverable) < limits.PAGE_ENTRIES:
            self._unrecoverable.add(key)

    def fault(self, message: str) -> None:
        if len(self.report.faults) < _FAULTS_KEPT and message not in self.report.faults:
            self.report.faults.append(message)

    def close(self) -> RepairReport:
        self.report.unrecoverable.extend(sorted(self._unrecoverable))
        self.report.seconds = self._clock.monotonic() - self._started
        self.report.finished_ns = self._clock.time_ns()
        return self.report

    def _describe(self, step: Step, placement: Sequence[Node]) -> str:
        profile = self._profile

        def rack(position: int) -> str:
            return placement[position * profile.nodes_per_rack].rack

        shares = ", ".join(
            f"{rack(helper)} {step.message_rows(profile, helper) / profile.subpacketization:.3g}"
            for helper in step.helpers(profile)
        )
        lost = ", ".join(placement[index].name for index in step.rebuilds)
        return f"{rack(step.host)} rebuilds {lost} ({step.method}); shards' worth sent: {shares or 'none'}"
