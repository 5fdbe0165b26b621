"""How each member is started: its command, and the settings that it finds in its environment."""

import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path

from google.protobuf.json_format import MessageToJson

from rackmsr_deploy.config import addresses, catalog_url
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.folder import Folder
from rackmsr_deploy.processes.registry import Launch
from rackmsr_deploy.secrets import credentials
from rackmsr_proto.v1 import admin_pb2, peer_pb2, storage_pb2
from rackmsr_proto.v1.settings_pb2 import CoordinatorSettings, Settings

_MODULES = {
    "node": "rackmsr_server",
    "relayer": "rackmsr_server",
    "coordinator": "rackmsr_coordinator",
    "gateway": "rackmsr_gateway",
}
# What a role's `__main__` imports only once it has read its settings.
_LATE_IMPORTS = {
    "node": ["rackmsr_server.node.local_files", "rackmsr_server.node.service"],
    "relayer": ["rackmsr_server.relayer.service"],
}
# No role uses BLAS, and its idle threads would cost every process start-up time and memory.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}

# How a path is written in a process's settings.
Spell = Callable[[Path], str]


def data_dir(folder: Folder, config: Config, member: Member) -> Path:
    """A node's data folder, or the one with a coordinator's SQLite catalog."""
    if member.role == "coordinator":
        return folder.root / config.data_dir / "catalog"
    return folder.root / (config.node(member).data_dir or Path(config.data_dir, member.name))


def catalog_location(folder: Folder, config: Config, spell: Spell = str) -> str:
    """The SQLite file, or the PostgreSQL URL."""
    if config.catalog != catalog_url.SQLITE:
        return config.catalog
    return spell(data_dir(folder, config, config.members()[0]) / "catalog.sqlite")


def catalog(folder: Folder, config: Config, spell: Spell = str) -> str:
    location = catalog_location(folder, config, spell)
    return f"sqlite:///{location}" if config.catalog == catalog_url.SQLITE else location


def python(module: str, *arguments: str) -> list[str]:
    # -P keeps whatever is in the current folder from being imported.
    return [sys.executable, "-P", "-m", module, *arguments]


def prepare(folder: Folder, config: Config, member: Member, spell: Spell = str) -> Launch:
    secrets = credentials.needed_by(folder, config, [member])
    if not (config.id and config.code.coefficients):
        raise DeployError(f"{folder.config} has no id or no coefficients yet. Run `rackmsr init`")
    if missing := [path for path in secrets if not path.exists()]:
        raise DeployError(f"{member.name} needs {missing[0]}. Copy this host's folder from `rackmsr init`")
    environment = dict(_ENVIRONMENT)
    if folder.catalog_password in secrets:
        environment["PGPASSWORD"] = folder.catalog_password.read_text("utf-8-sig").rstrip("\r\n")
    if member.role == "gateway":
        text = essence = json.dumps(_gateway_settings(folder, config, member, spell))
    else:
        settings = _settings(folder, config, member, spell)
        text = MessageToJson(settings, indent=None)
        if member.role == "coordinator":
            # A running coordinator learns of new nodes by a call, and need not restart for them.
            # No call tells it of more or fewer relayers.
            settings.coordinator.ClearField("racks")
            for name, rack in config.racks.items():
                if rack.more_relayers:
                    settings.coordinator.racks.add(name=name, more_relayer_addresses=rack.more_relayers)
        essence = MessageToJson(settings, sort_keys=True)
    # A process follows its certificate's files as it runs.
    read_once = [
        path for path in secrets if str(path) not in _tls_files(folder, config, member, str).values()
    ]
    digest = hashlib.sha256(b"\0".join([essence.encode(), *(path.read_bytes() for path in read_once)]))
    environment["RACKMSR_SETTINGS"] = text
    package = _MODULES[member.role]
    modules = (f"{package}.__main__", *_LATE_IMPORTS.get(member.role, []))
    if member.role == "coordinator" and not data_dir(folder, config, member).exists():
        modules += ("alembic.command",)  # Only a new or outdated catalog needs it.
    if config.tls.enabled:
        modules += ("rackmsr_proto.rpc.validity",)
    return Launch(member.name, python(package, member.name), environment, digest.hexdigest(), modules)


def listen(address: str) -> str:
    """A name may resolve to loopback on its own host, or to a new address later, so it binds them all."""
    host, port = addresses.split(address)
    return address if addresses.as_ip(host) or addresses.is_loopback(host) else f"0.0.0.0:{port}"


def _tls_files(folder: Folder, config: Config, member: Member, spell: Spell) -> dict[str, str]:
    files = {
        "ca_file": folder.ca,
        "certificate_file": folder.certificate(member.host),
        "key_file": folder.key(member.host),
    }
    return {name: spell(path) if config.tls.enabled else "" for name, path in files.items()}


def _gateway_settings(folder: Folder, config: Config, member: Member, spell: Spell) -> dict[str, object]:
    return {
        "name": member.name,
        "s3_listen": listen(member.addresses[0]),
        "dashboard_listen": listen(member.addresses[1]),
        "coordinators": list(config.coordinators.values()),
        "client_token_file": spell(folder.client_token),
        "s3_credentials_file": spell(folder.s3_credentials),
        "insecure": config.insecure,
        "s3_domain": config.s3_domain,
        "host_names": [member.host],
        **_tls_files(folder, config, member, spell),
    }


def _settings(folder: Folder, config: Config, member: Member, spell: Spell) -> Settings:
    settings = Settings(
        name=member.name,
        listen=listen(member.address),
        cluster_id=config.id,
        cluster_token_file=spell(folder.cluster_token),
        insecure=config.insecure,
    )
    for name, path in _tls_files(folder, config, member, spell).items():
        setattr(settings, name, path)
    if member.role == "node":
        capacity = config.node(member).capacity_bytes
        settings.node.data_dir = spell(data_dir(folder, config, member))
        settings.node.door_address = config.node(member).door or ""
        if config.driver != "docker":  # There, a node's volume is always mounted.
            home = folder.run if config.driver == "local" else folder.root / config.data_dir
            settings.node.mount_file = spell(home / f"{member.name}.mount")
        settings.node.capacity_bytes = config.tuning.node_capacity_bytes if capacity is None else capacity
    elif member.role == "relayer":
        settings.relayer.rack = member.rack
    else:
        settings.coordinator.CopyFrom(_coordinator_settings(folder, config, member, spell))
    return settings


def _coordinator_settings(
    folder: Folder, config: Config, member: Member, spell: Spell
) -> CoordinatorSettings:
    code, tuning = config.code, config.tuning
    racks = [
        admin_pb2.Rack(
            name=name,
            relayer_address=rack.relayer,
            more_relayer_addresses=rack.more_relayers,
            nodes=[
                peer_pb2.Endpoint(name=node, rack=name, address=entry.address)
                for node, entry in rack.nodes.items()
            ],
        )
        for name, rack in config.racks.items()
    ]
    return CoordinatorSettings(
        address=member.address,
        client_token_file=spell(folder.client_token),
        catalog_url=catalog(folder, config, spell),
        profile=storage_pb2.Profile(
            **code.model_dump(exclude={"coefficients"}), coefficients=bytes(code.coefficients)
        ),
        racks=racks,
        write_quorum=config.write_quorum,
        segment_bytes=tuning.segment_bytes,
        auto_repair=tuning.auto_repair,
        repair_delay_seconds=tuning.repair_delay_seconds,
        repair_bytes_per_second=tuning.repair_bytes_per_second,
        scrub_bytes_per_second=tuning.scrub_bytes_per_second,
        scrub_interval_seconds=tuning.scrub_interval_seconds,
    )
