"""What the calls on the cluster itself return. Read their fields by name: later versions may add more."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Profile:
    racks: int
    nodes_per_rack: int
    k: int
    helpers: int
    family: str


@dataclass(frozen=True)
class NodeStatus:
    name: str
    rack: str
    address: str
    state: str
    membership: str
    detail: str
    shards: int
    missing_shards: int
    stored_bytes: int
    free_bytes: int
    capacity_bytes: int
    journal_bytes: int = 0
    disk: str = ""


@dataclass(frozen=True)
class RackStatus:
    """With its first relayer. `Status.relayers` has them all."""

    name: str
    relayer_address: str
    relayer_state: str


@dataclass(frozen=True)
class RelayerStatus:
    name: str
    rack: str
    address: str
    state: str


@dataclass(frozen=True)
class CoordinatorStatus:
    name: str
    address: str
    state: str


@dataclass(frozen=True)
class QueuedSegment:
    key: str
    missing_shards: int
    coordinator: str


@dataclass(frozen=True)
class Condition:
    """Something that needs a person. `runbook` is the heading of its section there."""

    kind: str
    subject: str
    message: str
    runbook: str
    severity: str


@dataclass(frozen=True)
class Status:
    """`health` speaks of the data: "healthy", "degraded", or "data-lost" while some is out of reach."""

    health: str
    missing_shards: int
    degraded_segments: int
    lost_segments: int
    queued_segments: int
    queue: list[QueuedSegment]
    nodes: list[NodeStatus]
    racks: list[RackStatus]
    coordinators: list[CoordinatorStatus]
    catalog: str
    catalog_state: str
    notes: list[str]
    profile: Profile
    write_quorum: int
    missing_copies: int = 0
    conditions: list[Condition] = field(default_factory=list)
    certificate_end: float = 0.0
    relayers: list[RelayerStatus] = field(default_factory=list)


@dataclass(frozen=True)
class RepairCase:
    case: str
    reason: str
    segments: int
    lost_shards: int
    predicted_bytes: int
    steps: list[str]


@dataclass(frozen=True)
class RelayerTraffic:
    """What a relayer sent and received across racks."""

    name: str
    rack: str
    payload_bytes: int


@dataclass(frozen=True)
class RepairReport:
    """`predicted_bytes`, `cut_set_bound_bytes` and `plain_bytes` are computed.

    The other counts are measured, except in a dry run, which gives the planner's figures for them.
    `cut_set_bound_bytes` is a lower bound only if `cut_set_bound_applies`: no segment had lost shards in more
    than one rack. Otherwise it is what the shards would have cost as lone losses.
    """

    strategy: str
    dry_run: bool
    automatic: bool
    finished_ns: int
    seconds: float
    rebuilt_shards: int
    rebuilt_bytes: int
    cross_rack_payload_bytes: int
    cross_rack_wire_bytes: int
    helper_read_bytes: int
    predicted_bytes: int
    cut_set_bound_bytes: int
    plain_bytes: int
    cases: list[RepairCase]
    unrecoverable: list[str]
    faults: list[str]
    waiting: list[str]
    cut_set_bound_applies: bool = False
    restored_copies: int = 0
    relayers: list[RelayerTraffic] = field(default_factory=list)


@dataclass(frozen=True)
class Flow:
    """Bytes moved since the cluster was made. Each end is a rack's name, "coordinator" or "client"."""

    source: str
    destination: str
    operation: str
    payload_bytes: int
    wire_bytes: int

    @property
    def crosses_racks(self) -> bool:
        ends = self.source, self.destination
        return self.operation != "get" and self.source != self.destination and "coordinator" not in ends


@dataclass(frozen=True)
class Traffic:
    flows: list[Flow]
    repairs: list[RepairReport]


@dataclass(frozen=True)
class ScrubReport:
    checked_shards: int
    corrupt_shards: int
    missing_shards: int
    skipped_nodes: list[str]
    findings: list[str]
    checked_copies: int = 0


@dataclass(frozen=True)
class PackReport:
    """`packed_objects` left the journals. `reclaimed_bytes` is how much less the nodes hold than before."""

    packed_objects: int
    reclaimed_bytes: int


@dataclass(frozen=True)
class RecoveryReport:
    objects: int
    deletions: int
    orphan_segments: int
    incomplete: list[str]
    skipped_nodes: list[str]


@dataclass(frozen=True)
class DrainReport:
    nodes: list[str]
    moved_shards: int
    cross_rack_payload_bytes: int


@dataclass(frozen=True)
class RebalanceReport:
    """`skipped` says what was left out or went wrong."""

    moved_shards: int
    moved_bytes: int
    skipped: list[str]
