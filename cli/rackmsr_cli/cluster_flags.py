"""The flags that describe a cluster. Their names are those of `Options`."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from rackmsr_deploy.config.options import Options


class Family(StrEnum):
    OPTIMAL_ACCESS = "optimal-access"
    COMPACT = "compact"


def _number(flag: str, text: str, default: str, least: int | None = None) -> Any:
    return Option(flag, metavar="N", min=least, help=f"{text}  [default: {default}]")


def _size(flag: str, text: str, default: str) -> Any:
    return Option(flag, metavar="SIZE", help=f"{text}  [default: {default}]")


@dataclass(frozen=True, kw_only=True)
class ProfileFlags:
    racks: Annotated[int | None, _number("--racks", "Racks that a stripe spans.", "6")] = None
    nodes_per_rack: Annotated[int | None, _number("--nodes-per-rack", "Its shards in each rack.", "3")] = None
    k: Annotated[int | None, _number("--k", "Data shards in a stripe.", "12")] = None
    helpers: Annotated[int | None, _number("--helpers", "Racks that help a repair.", "racks - 1")] = None
    family: Annotated[Family | None, Option(help="[default: optimal-access]")] = None

    def options(self, **more: Any) -> Options:
        return Options(**{**asdict(self), "family": self.family and self.family.value, **more})


@dataclass(frozen=True, kw_only=True)
class ShapeFlags(ProfileFlags):
    spare_racks: Annotated[int | None, _number("--spare-racks", "Racks beyond the code's.", "0", 0)] = None
    spare_nodes: Annotated[int | None, _number("--spare-nodes", "More nodes in each rack.", "0", 0)] = None
    relayers: Annotated[int | None, _number("--relayers", "Relayers in each rack.", "1", 1)] = None
    gateways: Annotated[int | None, _number("--gateways", "Gateways, each with S3.", "1", 1)] = None


@dataclass(frozen=True, kw_only=True)
class ClusterFlags(ShapeFlags):
    docker: Annotated[bool | None, Option("--docker", help="Run each rack as a container.")] = None
    rack_bandwidth: Annotated[
        str | None, Option(metavar="RATE", help="Limit each rack's link, such as 100mbit; or none.")
    ] = None
    publish: Annotated[
        list[str] | None,
        Option(metavar="NAME=PORT", help="The loopback port of a container's coordinator0, s3 or dashboard."),
    ] = None
    catalog: Annotated[
        str | None,
        Option(metavar="URL", envvar="RACKMSR_CATALOG", help="postgresql://USER@HOST/DATABASE for SQLite."),
    ] = None
    coordinators: Annotated[int | None, _number("--coordinators", "Several need --catalog.", "1", 1)] = None
    gateway: Annotated[bool | None, Option(help="Run S3 and the dashboard.  [default: on]")] = None
    s3_domain: Annotated[
        str | None, Option(metavar="NAME", help="Also serve S3's buckets as BUCKET.NAME; or none.")
    ] = None

    auto_repair: Annotated[bool | None, Option(help="Repair with no operator.  [default: on]")] = None
    repair_delay_seconds: Annotated[
        float | None,
        Option("--repair-delay", metavar="SECONDS", min=0, help="The wait before that.  [default: 30]"),
    ] = None
    repair_bytes_per_second: Annotated[
        str | None, _size("--repair-rate", "Background repair a second; 0 is no limit.", "64MiB")
    ] = None
    scrub_bytes_per_second: Annotated[
        str | None, _size("--scrub-rate", "Background scrub a second and node; 0 is off.", "4MiB")
    ] = None
    scrub_interval_seconds: Annotated[
        float | None,
        Option("--scrub-interval", metavar="SECONDS", min=0, help="Between two passes.  [default: 86400]"),
    ] = None
    write_quorum: Annotated[
        int | None, _number("--write-quorum", "Durable shards that a put needs.", "k + half the parity")
    ] = None
    segment_bytes: Annotated[str | None, _size("--segment-size", "The unit of placement.", "96MiB")] = None
    node_capacity_bytes: Annotated[
        str | None, _size("--node-capacity", "The most that a node stores.", "its file system")
    ] = None

    tls: Annotated[bool | None, Option(help="Mutual TLS inside the cluster, and TLS to clients.")] = None
    ca_file: Annotated[str | None, Option("--tls-ca", metavar="FILE", help="Your own CA, with:")] = None
    ca_key_file: Annotated[str | None, Option("--tls-ca-key", metavar="FILE", help="its key; or")] = None
    certificate_file: Annotated[
        str | None, Option("--tls-cert", metavar="FILE", help="a certificate that it signed, and")
    ] = None
    key_file: Annotated[str | None, Option("--tls-key", metavar="FILE", help="that one's key.")] = None
    insecure: Annotated[
        bool | None, Option("--insecure", help="Allow addresses beyond loopback without TLS.")
    ] = None
