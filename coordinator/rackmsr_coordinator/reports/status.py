"""The cluster's health, from the catalog and the last health checks."""

from sqlalchemy import Connection

from rackmsr_coordinator.catalog import damage, members, queue, stray_files
from rackmsr_coordinator.cluster import Cluster
from rackmsr_coordinator.reports import operator_notes
from rackmsr_proto.v1.admin_pb2 import StatusReply

_QUEUE_SHOWN = 20


async def status(cluster: Cluster) -> StatusReply:
    health = cluster.health
    down = health.down()
    reply = StatusReply(
        catalog=cluster.catalog.kind,
        catalog_state=health.catalog_state,
        profile=cluster.settings.profile,
        write_quorum=cluster.settings.write_quorum,
    )
    summary, orphans, reply.queued_segments, head, coordinators = await cluster.catalog.read(
        look_up, down, cluster.profile.r
    )
    reply.missing_shards = summary.by_node.total()
    reply.degraded_segments, reply.lost_segments = summary.degraded_segments, summary.lost_segments
    if summary.lost_segments:
        reply.health = "data-lost"
    else:
        reply.health = "degraded" if reply.missing_shards or health.catalog_state == "lost" else "healthy"
    for key, missing, coordinator in head:
        reply.queue.add(key=key, missing_shards=missing, coordinator=coordinator)
    for name, address, alive in coordinators:
        reply.coordinators.add(name=name, address=address, state=_state(alive or name == cluster.name))
    for node in health.serving():
        reply.nodes.add(
            name=node.name,
            rack=node.rack,
            address=node.endpoint.address,
            state=_state(node.up),
            membership=node.membership,
            detail=node.detail,
            shards=node.report.shards,
            missing_shards=summary.by_node[node.id],
            stored_bytes=node.report.stored_bytes,
            free_bytes=node.report.free_bytes,
            capacity_bytes=node.report.capacity_bytes,
        )
    for rack in dict.fromkeys(node.rack for node in health.serving()):
        relayer = health.relayers[rack]
        reply.racks.add(name=rack, relayer_address=relayer.endpoint.address, relayer_state=_state(relayer.up))
    reply.notes.extend(
        [
            *operator_notes.warnings(health, orphans),
            *operator_notes.waiting(health, cluster.profile, summary.by_node),
        ]
    )
    return reply


def look_up(
    db: Connection, down: list[int], tolerated: int
) -> tuple[damage.Summary, int, int, list[tuple[str, int, str]], list[tuple[str, str, bool]]]:
    """All that a status needs of the catalog."""
    return (
        damage.summarize(db, down, tolerated),
        stray_files.count_orphans(db),
        queue.length(db),
        queue.head(db, _QUEUE_SHOWN),
        members.list_coordinators(db),
    )


def _state(up: bool) -> str:
    return "up" if up else "down"
