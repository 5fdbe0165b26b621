"""The one list of what needs a person. Notes, the dashboard, metrics and alerts all come from it. Pure."""

from collections.abc import Iterator, Mapping

from rackmsr_codec import Profile
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import Node, stranded
from rackmsr_proto.disks import DiskState
from rackmsr_proto.v1.admin_pb2 import StatusReply

Condition = StatusReply.Condition

_DAY = 86_400
_CERTIFICATE_WARNING_SECONDS = 30 * _DAY
OLD_UPLOAD_SECONDS = _DAY

# By kind: its section of the runbook, and its severity.
KINDS = {
    "disk-slow": ("A slow or hung disk", "warning"),
    "disk-hung": ("A slow or hung disk", "warning"),
    "disk-read-only": ("A disk that refuses writes", "warning"),
    "disk-undeletable": ("A disk that refuses writes", "warning"),
    "disk-journal": ("Rot", "warning"),
    "disk-no-space": ("A full disk", "warning"),
    "disk-no-inodes": ("A full disk", "warning"),
    "disk-failed": ("A dead disk", "warning"),
    "disk-ejected": ("A dead disk", "warning"),
    "disk-unmounted": ("A disk that is not mounted, or in the wrong place", "warning"),
    "disk-foreign": ("A disk that is not mounted, or in the wrong place", "warning"),
    "node-unchecked": ("Work in progress", "warning"),
    "node-draining": ("Work in progress", "warning"),
    "no-spare-node": ("A dead node", "warning"),
    "no-spare-rack": ("A dead rack", "warning"),
    "no-relayer": ("A broken relayer", "page"),
    "relayer-wrong": ("A broken relayer", "warning"),
    "relayer-cut-off": ("A broken relayer", "warning"),
    "catalog-silent": ("A catalog that is full or does not answer", "page"),
    "catalog-full": ("A catalog that is full or does not answer", "page"),
    "catalog-lost": ("A lost catalog", "page"),
    "catalog-behind": ("A lost catalog", "page"),
    "segments-unfound": ("A lost catalog", "page"),
    "segments-orphaned": ("A lost catalog", "warning"),
    "certificate-ending": ("Certificates", "warning"),
    "certificate-ended": ("Certificates", "page"),
    "work-stalled": ("Stalled work", "warning"),
    "streams-stalled": ("Stalled clients and old uploads", "warning"),
    "uploads-old": ("Stalled clients and old uploads", "warning"),
}


def condition(kind: str, message: str, subject: str = "") -> Condition:
    runbook, severity = KINDS[kind]
    return Condition(kind=kind, subject=subject, message=message, runbook=runbook, severity=severity)


def as_note(found: Condition) -> str:
    return f'{found.message} (runbook: "{found.runbook}")'


def disk_trouble(node: Node) -> str:
    """What is wrong with the disk of a node that is up, to follow "the disk"."""
    reason = node.report.disk.reason
    troubles: dict[str, str] = {
        DiskState.SLOW: f"is slow: {reason}",
        DiskState.READ_ONLY: f"is read-only: it serves reads, and refuses writes ({reason})",
        DiskState.NO_SPACE: "is full",
        DiskState.NO_INODES: "is full: it has no inodes left",
    }
    return troubles.get(node.disk, "")


def of_nodes(roster: Roster) -> Iterator[Condition]:
    for node in roster.serving():
        name = node.name
        if node.disk not in ("", DiskState.SOUND):
            message = f"the disk of {name} {disk_trouble(node)}" if node.up else node.detail
            yield condition(f"disk-{node.disk}", message, name)
        if node.up and (failure := node.report.journal.failure):
            yield condition("disk-journal", f"the journal of {name} cannot be used: {failure}", name)
        if node.up and node.undeletable:
            yield condition("disk-undeletable", f"{name} cannot delete {node.undeletable}", name)
        if node.up and roster.catalog_state == "ready" and not node.is_compared:
            message = f"{name} has restarted or its folder has changed, and its shards are not counted yet"
            yield condition("node-unchecked", message, name)
        if node.membership == Membership.DRAINING:
            message = f"{name} is being drained, and holds {node.report.shards:,} shards"
            yield condition("node-draining", message, name)


def of_relayers(roster: Roster) -> Iterator[Condition]:
    for name, reason in roster.distrusted().items():
        yield condition("relayer-wrong", reason, name)
    for relayer, peers in roster.accusations().items():
        names = ", ".join(sorted(peer.name for peer in peers))
        message = f"{relayer.name} cannot reach {names}, though the coordinator can"
        yield condition("relayer-cut-off", message, relayer.name)


def of_repairs(roster: Roster, profile: Profile, missing_by_node: Mapping[int, int]) -> Iterator[Condition]:
    """Why missing shards have nowhere to be rebuilt."""
    nodes = roster.nodes.values()
    stuck = [n for n in stranded(nodes, profile.racks, profile.nodes_per_rack) if missing_by_node.get(n.id)]
    for rack in dict.fromkeys(node.rack for node in stuck):
        here = [node for node in stuck if node.rack == rack]
        if not any(node.up and node.active and node.rack == rack for node in nodes):
            count = _shards(sum(missing_by_node[node.id] for node in here))
            message = f"{rack} is down and there is no spare rack: {count} for it, or for `rackmsr rack add`"
            yield condition("no-spare-rack", message, rack)
            continue
        for node in here:
            state = "full" if node.is_writable else "read-only" if node.up else "down"
            message = (
                f"{node.name} is {state} and {rack} has no spare node: "
                f"{_shards(missing_by_node[node.id])} for it, or for `rackmsr node add {rack}`"
            )
            yield condition("no-spare-node", message, node.name)
    if missing_by_node and not roster.trusted_relayers():
        yield condition("no-relayer", "no relayer is up, and repairs wait for one")


def of_contents(roster: Roster, orphans: int, unfound: int, old_uploads: int) -> Iterator[Condition]:
    """Of what the catalog lists, beside what the nodes hold."""
    recover = "They are kept. Run `rackmsr recover-catalog`"
    if roster.catalog_state == "lost":
        message = "the catalog is lost, but the nodes hold data, which is kept. Run `rackmsr recover-catalog`"
        yield condition("catalog-lost", message)
    elif unknown := sum(node.unknown_shards for node in roster.serving()):
        yield condition(
            "catalog-behind",
            f"the nodes hold {unknown:,} shards that the catalog does not know: is it an old copy? "
            f"{recover}. Those that stay unknown cannot be read, and --discard-orphans deletes them",
        )
    elif ahead := [node.name for node in roster.serving() if node.unknown_records]:
        message = (
            f"the journal of {ahead[0]} holds records that the catalog does not know: is it an old copy?"
        )
        yield condition("catalog-behind", f"{message} {recover}")
    if unfound:
        yield condition(
            "segments-unfound",
            f"{unfound:,} segments of objects have not been found on any node. With more nodes up, "
            "run `rackmsr recover-catalog` again. It names the objects: delete those that are lost for good",
        )
    if orphans:
        yield condition(
            "segments-orphaned",
            f"{orphans:,} segments belong to no whole object. With every node up, run "
            "`rackmsr recover-catalog` again, with --discard-orphans to delete what is still left",
        )
    if old_uploads:
        message = (
            f"{old_uploads:,} multipart uploads have been open for over a day, and their parts take room"
        )
        yield condition("uploads-old", message)


def of_certificates(ends: Mapping[str, float], now: float) -> Iterator[Condition]:
    """`ends` are by member. They mostly end together, so there is one condition for all."""
    if ending := sorted(
        (end, name) for name, end in ends.items() if end < now + _CERTIFICATE_WARNING_SECONDS
    ):
        end, name = ending[0]
        days = abs(end - now) / _DAY
        when = f"expired {days:.1f} days ago" if end <= now else f"expires in {days:.1f} days"
        others = f", and {len(ending) - 1} other processes have under 30 days left" if len(ending) > 1 else ""
        kind = "certificate-ended" if end <= now else "certificate-ending"
        yield condition(kind, f"the certificate of {name}, or the CA's, {when}{others}", name)


def _shards(count: int) -> str:
    return "1 shard waits" if count == 1 else f"{count:,} shards wait"
