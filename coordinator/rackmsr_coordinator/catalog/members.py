"""Who is in the cluster, which coordinators are alive, and who holds which job."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from rackmsr_coordinator.catalog import marks
from rackmsr_coordinator.catalog.database import lapsed, now, upsert
from rackmsr_coordinator.catalog.marks import Marks
from rackmsr_coordinator.catalog.schema import Membership, coordinators, facts, leases, nodes, racks
from rackmsr_proto.errors import NoSpace, PreconditionFailed
from rackmsr_proto.v1.admin_pb2 import Rack

# How long a claim, a hold or a lease outlives its coordinator's last heartbeat.
LEASE_SECONDS = 8.0


class NodeRow(NamedTuple):
    id: int
    name: str
    rack: str
    address: str
    membership: str
    reconciled: str
    unknown_shards: int
    unknown_records: bool
    scrub_after: int
    scrub_due: float


class Members(NamedTuple):
    nodes: list[NodeRow]
    # By rack. Its row has them in order, with spaces between.
    relayer_addresses: dict[str, list[str]]
    catalog_state: str
    marks: Marks


_NODES = select(*(nodes.c[name] for name in NodeRow._fields)).order_by(nodes.c.id)
_RACKS = select(racks)
_BEAT = update(coordinators).where(coordinators.c.name == bindparam("who"))
_ADD_LEASE = insert(leases)
_DROP_LEASE = delete(leases).where(leases.c.name == bindparam("job"))
_RELEASE = _DROP_LEASE.where(leases.c.holder == bindparam("who"))
_COORDINATORS = select(
    coordinators.c.name, coordinators.c.address, lapsed(coordinators.c.alive_until, LEASE_SECONDS)
).order_by(coordinators.c.name)
_HOLDER = select(leases.c.holder).where(
    leases.c.name == bindparam("job"), ~lapsed(leases.c.until, LEASE_SECONDS)
)
_STATE = select(facts.c.value).where(facts.c.name == "state")


def join(db: Connection, coordinator: str, cluster_id: str, profile: str, configured: Iterable[Rack]) -> None:
    """Make a new catalog this cluster's, or check that it is."""
    if db.scalar(_STATE) is None:
        known = {"cluster": cluster_id, "profile": profile, "state": "new"}
        db.execute(insert(facts), [{"name": name, "value": value} for name, value in known.items()])
    check_owner(db, cluster_id, profile)
    for rack in configured:
        add_rack(db, rack, is_configured=True)
    marks.jump(db, 0)
    if not any(alive for name, _, alive in list_coordinators(db) if name != coordinator):
        db.execute(update(nodes).values(reconciled=""))  # With nobody using it, it may have been replaced.


def check_owner(db: Connection, cluster_id: str, profile: str) -> None:
    if not (known := {row.name: row.value for row in db.execute(select(facts))}):
        raise NoSpace("the catalog's disk is too full to begin one")
    if known["cluster"] != cluster_id:
        raise PreconditionFailed(f"the catalog belongs to cluster {known['cluster']}, not to {cluster_id}")
    if known["profile"] != profile:
        raise PreconditionFailed(f"the catalog was made for the code {known['profile']}, not {profile}")


def add_rack(db: Connection, rack: Rack, *, is_configured: bool) -> None:
    """Only the configuration takes relayers away, and only an operator's call brings a drained node back."""
    before = (db.scalar(select(racks.c.relayer_address).where(racks.c.name == rack.name)) or "").split()
    if rack.relayer_address:
        given = [rack.relayer_address, *rack.more_relayer_addresses]
        kept = [] if is_configured else before[len(given) :]
        row = {"name": rack.name, "relayer_address": " ".join(given + kept)}
        db.execute(upsert(db, racks).values(row).on_conflict_do_update(index_elements=["name"], set_=row))
    elif not before:
        raise PreconditionFailed(f"{rack.name} is a new rack, and needs a relayer's address")
    for node in rack.nodes:
        known = db.execute(select(nodes).where(nodes.c.name == node.name)).first()
        values = {"name": node.name, "rack": rack.name, "address": node.address}
        if known is None:
            db.execute(insert(nodes).values(**values, membership=Membership.ACTIVE))
        elif known.rack != rack.name:
            raise PreconditionFailed(f"{node.name} is in {known.rack}, and cannot move to {rack.name}")
        else:
            update_node(
                db, known.id, **values, membership=known.membership if is_configured else Membership.ACTIVE
            )


def load(db: Connection) -> Members:
    return Members(
        [NodeRow(*row) for row in db.execute(_NODES)],
        {row.name: row.relayer_address.split() for row in db.execute(_RACKS)},
        db.execute(_STATE).scalar_one(),
        marks.load(db),
    )


def serving(db: Connection) -> set[int]:
    return set(db.scalars(select(nodes.c.id).where(nodes.c.membership != Membership.DRAINED)))


def update_node(db: Connection, node: int, /, **values: Any) -> None:
    db.execute(update(nodes).where(nodes.c.id == node).values(**values))


def start_draining(db: Connection, leaving: Sequence[int], active_before: set[int]) -> None:
    """Refuses if the membership is no longer that on which the caller judged there to be room."""
    active = set(db.scalars(select(nodes.c.id).where(nodes.c.membership == Membership.ACTIVE)))
    if active - set(leaving) != active_before - set(leaving):
        raise PreconditionFailed("another node was added or drained just now. Try again")
    for node in active.intersection(leaving):
        update_node(db, node, membership=Membership.DRAINING)


def set_catalog_state(db: Connection, state: str, *, only_from: str | None = None) -> None:
    change = update(facts).where(facts.c.name == "state").values(value=state)
    db.execute(change.where(facts.c.value == only_from) if only_from else change)


def heartbeat(db: Connection, name: str, address: str, until: float) -> None:
    row = {"address": address, "alive_until": until}
    if not db.execute(_BEAT, {"who": name, **row}).rowcount:
        db.execute(upsert(db, coordinators).values(name=name, **row).on_conflict_do_nothing())


def list_coordinators(db: Connection) -> list[tuple[str, str, bool]]:
    """Name, address, and whether it is alive."""
    return [(name, address, not dead) for name, address, dead in db.execute(_COORDINATORS, {"now": now(db)})]


def acquire(db: Connection, job: str, holder: str) -> bool:
    if db.scalar(_HOLDER, {"job": job, "now": now(db)}) not in (None, holder):
        return False
    row = {"name": job, "holder": holder, "until": now(db) + LEASE_SECONDS}
    db.execute(_DROP_LEASE, {"job": job})
    db.execute(_ADD_LEASE, row)
    return True


def is_taken(db: Connection, job: str) -> bool:
    return db.scalar(_HOLDER, {"job": job, "now": now(db)}) is not None


def renew(db: Connection, jobs: Sequence[str], holder: str, until: float) -> None:
    db.execute(update(leases).where(leases.c.name.in_(jobs), leases.c.holder == holder).values(until=until))


def release(db: Connection, job: str, holder: str) -> None:
    db.execute(_RELEASE, {"job": job, "who": holder})
