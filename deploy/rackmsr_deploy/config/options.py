"""What the flags of `up` ask for."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Options:
    """None leaves a setting as the cluster has it, or at its default in a new one."""

    racks: int | None = None
    nodes_per_rack: int | None = None
    k: int | None = None
    helpers: int | None = None
    family: str | None = None
    spare_racks: int | None = None
    spare_nodes: int | None = None
    relayers: int | None = None
    gateways: int | None = None

    docker: bool | None = None
    rack_bandwidth: str | None = None
    publish: list[str] | None = None
    catalog: str | None = None
    coordinators: int | None = None
    gateway: bool | None = None
    s3_domain: str | None = None
    insecure: bool | None = None

    tls: bool | None = None
    ca_file: str | None = None
    ca_key_file: str | None = None
    certificate_file: str | None = None
    key_file: str | None = None

    write_quorum: int | None = None
    segment_bytes: int | str | None = None
    auto_repair: bool | None = None
    repair_delay_seconds: float | None = None
    repair_bytes_per_second: int | str | None = None
    scrub_bytes_per_second: int | str | None = None
    scrub_interval_seconds: float | None = None
    node_capacity_bytes: int | str | None = None

    def given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}
