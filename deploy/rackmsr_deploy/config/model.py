"""The model of cluster.toml: a cluster's code, tuning and topology. No secret is kept in it."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from rackmsr_deploy.config import addresses, catalog_url, units
from rackmsr_deploy.errors import DeployError
from rackmsr_proto.names import MOST_RELAYERS, relayer_name

GATEWAY = "gateway"
MOST_NODES = 10_000

_YEAR_SECONDS = 365 * 86_400

Role = Literal["node", "relayer", "coordinator", "gateway"]


def _size(value: object) -> object:
    return units.parse_size(value) if isinstance(value, str) else value


def _address(value: str) -> str:
    addresses.split(value)
    return value


def _rate(value: str) -> str:
    if value:
        units.parse_rate(value)
    return value


def _name(value: str) -> str:
    # A name becomes a file name, a gRPC header and, under Docker, a host name.
    plain = value.replace("-", "")
    if not (plain.isascii() and plain.isalnum() and value[0] != "-" and len(value) <= 48):
        raise ValueError(f"the name {value!r} must be up to 48 ASCII letters, digits and inner hyphens")
    return value


Size = Annotated[int, Field(ge=0, lt=1 << 63), BeforeValidator(_size), PlainSerializer(units.exact_size)]
Seconds = Annotated[float, Field(ge=0, le=_YEAR_SECONDS)]
Address = Annotated[str, AfterValidator(_address)]
Name = Annotated[str, AfterValidator(_name)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class CodeSection(Section):
    racks: int = 6
    nodes_per_rack: int = 3
    k: int = 12
    helpers: int | None = None
    family: Literal["optimal-access", "compact"] = "optimal-access"
    coefficients: list[Annotated[int, Field(ge=0, le=255)]] = []


class Tuning(Section):
    write_quorum: int | None = None
    segment_bytes: Annotated[Size, Field(gt=0)] = 96 << 20
    auto_repair: bool = True
    repair_delay_seconds: Seconds = 30
    repair_bytes_per_second: Size = 64 << 20
    scrub_bytes_per_second: Size = 4 << 20
    scrub_interval_seconds: Seconds = 86_400
    node_capacity_bytes: Size = 0


class Tls(Section):
    enabled: bool = False
    ca_file: str | None = None
    ca_key_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = tuple(map(bool, (self.ca_file, self.ca_key_file, self.certificate_file, self.key_file)))
        if any(given) and given not in ((True, True, False, False), (True, False, True, True)):
            raise ValueError("your own CA needs either its key, or a certificate that it signed and that key")
        return self


class Node(Section):
    address: Address
    data_dir: Annotated[str, Field(min_length=1)] | None = None
    capacity_bytes: Size | None = None
    # Where clients reach it for direct reads, if not on any free port of its own host.
    door: Address | None = None


class Rack(Section):
    relayer: Address
    more_relayers: list[Address] = []
    nodes: dict[Name, Node]

    @property
    def relayers(self) -> list[str]:
        return [self.relayer, *self.more_relayers]


class Gateway(Section):
    s3: Address
    dashboard: Address


@dataclass(frozen=True)
class Member:
    """One process of the cluster. `addresses` are where the others reach it; only a gateway has two."""

    name: str
    role: Role
    addresses: tuple[str, ...]
    rack: str = ""

    @property
    def address(self) -> str:
        return self.addresses[0]

    @property
    def host(self) -> str:
        return addresses.split(self.address)[0]

    @property
    def entrances(self) -> dict[str, str]:
        """The addresses that clients call, by their names in `Config.published`."""
        if self.role != "gateway":
            return {} if self.rack else {self.name: self.address}
        tail = "" if self.name == GATEWAY else f"-{self.name}"
        return {f"s3{tail}": self.addresses[0], f"dashboard{tail}": self.addresses[1]}


class Config(Section):
    id: Annotated[str, Field(pattern=r"^[0-9a-z]{0,32}$")] = ""
    driver: Literal["local", "docker", "hosts"] = "hosts"
    catalog: Annotated[str, AfterValidator(catalog_url.check)] = catalog_url.SQLITE
    data_dir: Annotated[str, Field(min_length=1)] = "data"
    insecure: bool = False
    rack_bandwidth: Annotated[str, AfterValidator(_rate)] = ""
    s3_domain: Annotated[str, AfterValidator(addresses.check_domain)] = ""
    retired: list[str] = []
    code: CodeSection = Field(default_factory=CodeSection)
    tuning: Tuning = Field(default_factory=Tuning)
    tls: Tls = Field(default_factory=Tls)
    gateway: Gateway | None = None
    more_gateways: list[Gateway] = []
    coordinators: Annotated[dict[Name, Address], Field(min_length=1)]
    # Under Docker: the loopback port of each of the members' `entrances`.
    published: dict[str, Annotated[int, Field(gt=0, lt=1 << 16)]] = {}
    racks: dict[Name, Rack]

    @property
    def write_quorum(self) -> int:
        parity = self.code.racks * self.code.nodes_per_rack - self.code.k
        chosen = self.tuning.write_quorum
        return self.code.k + (parity + 1) // 2 if chosen is None else chosen

    @property
    def gateways(self) -> dict[str, Gateway]:
        listed = [self.gateway, *self.more_gateways] if self.gateway else []
        return {f"{GATEWAY}{number or ''}": gateway for number, gateway in enumerate(listed)}

    def members(self, role: Role | None = None) -> list[Member]:
        found = [Member(name, "coordinator", (address,)) for name, address in self.coordinators.items()]
        found += [Member(name, "gateway", (each.s3, each.dashboard)) for name, each in self.gateways.items()]
        for name, rack in self.racks.items():
            found += [
                Member(relayer_name(name, n), "relayer", (at,), name) for n, at in enumerate(rack.relayers)
            ]
            found += [Member(node, "node", (entry.address,), name) for node, entry in rack.nodes.items()]
        return [member for member in found if role in (None, member.role)]

    def hosts(self) -> dict[str, list[Member]]:
        """The members on each host; under Docker, in each container."""
        found: dict[str, list[Member]] = {}
        for member in self.members():
            found.setdefault(member.host, []).append(member)
        return found

    def select(self, target: str) -> list[Member]:
        """The member of that name, or all those of that rack."""
        found = [member for member in self.members() if target and target in (member.name, member.rack)]
        if not found:
            last = {member.role: member.name for member in self.members()}
            examples = ", ".join([list(self.racks)[-1], *last.values()])
            raise DeployError(f"the cluster has nothing named {target!r}. Its names are like {examples}")
        return found

    def node(self, member: Member) -> Node:
        return self.racks[member.rack].nodes[member.name]

    def check(self) -> None:
        """Raise ValueError unless the sections fit together."""
        members, code = self.members(), self.code
        names = [*self.racks, *(member.name for member in members), "coordinator", *self.retired]
        for what, values in (("name", names), ("address", [a for m in members for a in m.addresses])):
            if twice := [value for value, count in Counter(values).items() if count > 1]:
                raise ValueError(f"the {what} {twice[0]} is used twice, reserved or retired")
        if self.more_gateways and not self.gateway:
            raise ValueError("more_gateways come after a first one, and there is no [gateway]")
        for name, rack in self.racks.items():
            if len(rack.relayers) > MOST_RELAYERS:
                raise ValueError(f"{name} has {len(rack.relayers)} relayers, and may have {MOST_RELAYERS}")
        full = sum(len(rack.nodes) >= code.nodes_per_rack for rack in self.racks.values())
        if full < code.racks:
            raise ValueError(
                f"the code needs {code.racks} racks of {code.nodes_per_rack} nodes, and there are {full}"
            )
        shards = code.racks * code.nodes_per_rack
        if not code.k < self.write_quorum <= shards:
            raise ValueError(f"write_quorum must be from {code.k + 1} to {shards}, not {self.write_quorum}")
        if len(self.coordinators) > 1 and self.catalog == catalog_url.SQLITE:
            raise ValueError("several coordinators need a shared catalog: give --catalog postgresql://…")
        if self.driver == "docker" and catalog_url.is_on_this_machine(self.catalog):
            raise ValueError(
                "containers cannot reach a database by loopback or by a socket: give its address"
            )
        if self.rack_bandwidth and self.driver != "docker":
            raise ValueError("--rack-bandwidth shapes the links of containers, so it needs --docker")
        exposed = [
            a for m in members for a in m.addresses if not addresses.is_loopback(addresses.split(a)[0])
        ]
        if exposed and not (self.tls.enabled or self.insecure):
            raise ValueError(
                f"{exposed[0]} is beyond loopback: turn on TLS with --tls, or accept the risk with --insecure"
            )
