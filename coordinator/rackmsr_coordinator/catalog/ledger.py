"""The bytes moved since the cluster was made, and the latest repairs."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, func, insert, select

from rackmsr_coordinator.catalog.database import upsert
from rackmsr_coordinator.catalog.schema import flows, repairs
from rackmsr_proto.v1.admin_pb2 import RepairReport, TrafficReply
from rackmsr_proto.v1.peer_pb2 import Flow

_REPORTS_KEPT = 50
# Of each list in a report, so that all the reports together fit one message.
_LINES_KEPT = 10
_RELAYERS_KEPT = 200


def add_flows(db: Connection, counted: Sequence[Flow]) -> None:
    if not counted:
        return
    add = upsert(db, flows)
    sums = {name: flows.c[name] + add.excluded[name] for name in ("payload_bytes", "wire_bytes")}
    # One order for everybody, so that two coordinators cannot deadlock.
    ordered = sorted(counted, key=lambda flow: (flow.source, flow.destination, flow.operation))
    rows = [{column.name: getattr(flow, column.name) for column in flows.c} for flow in ordered]
    db.execute(add.on_conflict_do_update(index_elements=list(flows.primary_key), set_=sums), rows)


def add_report(db: Connection, report: RepairReport) -> None:
    brief = RepairReport.FromString(report.SerializeToString())
    for lines in (brief.cases, brief.unrecoverable, brief.faults, brief.waiting):
        del lines[_LINES_KEPT:]
    if len(brief.relayers) > _RELAYERS_KEPT:
        brief.relayers.sort(key=lambda relayer: -relayer.payload_bytes)
        del brief.relayers[_RELAYERS_KEPT:]
    db.execute(insert(repairs).values(report=brief.SerializeToString()))
    newest = select(func.max(repairs.c.serial)).scalar_subquery()
    db.execute(delete(repairs).where(repairs.c.serial <= newest - _REPORTS_KEPT))


def load(db: Connection) -> TrafficReply:
    reports = db.scalars(select(repairs.c.report).order_by(repairs.c.serial.desc()))
    return TrafficReply(
        repairs=[RepairReport.FromString(raw) for raw in reports],
        flows=[Flow(**row._asdict()) for row in db.execute(select(flows).order_by(*flows.primary_key))],
    )
