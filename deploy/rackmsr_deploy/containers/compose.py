"""A cluster as containers, in Compose's terms. The Compose file and the Docker driver both follow this."""

from dataclasses import dataclass, replace
from typing import Any

from rackmsr_deploy.config import addresses, builder, catalog_url
from rackmsr_deploy.config.model import Config, Member
from rackmsr_deploy.config.options import Options

FOLDER = "/etc/rackmsr"
# The image's user.
USER_ID = 10001
STOP_SECONDS = 15
LOG_OPTIONS = {"max-size": "16m", "max-file": "2"}

_HEADING = """\
# One container for each rack, one for the coordinator, one for S3 and the dashboard, and a volume
# for each node. `init` makes the configuration and the secrets, once, in the volume `config`.
#
#   docker compose up --detach
#   docker compose exec -T coordinator0 rackmsr put - my/key < FILE
#
# Written by `rackmsr compose{flags}`.
"""


@dataclass(frozen=True)
class Service:
    name: str
    members: list[Member]
    command: list[str]
    # Mount points, by volume.
    volumes: dict[str, str]
    # The container's ports, by their names in `Config.published`.
    ports: dict[str, int]
    # Whether every name it needs is the cluster's own. If so, it never asks an outside resolver,
    # which would be slow to say that a dead rack's name is unknown, or might even know it.
    closed: bool
    shaped: bool

    @property
    def is_rack(self) -> bool:
        return bool(self.members[0].rack)


def services(config: Config) -> list[Service]:
    found = []
    for name, members in config.hosts().items():
        first, sqlite = members[0], config.catalog == catalog_url.SQLITE
        volumes = {m.name: str(config.node(m).data_dir) for m in members if m.role == "node"}
        if first.role == "coordinator" and sqlite:
            volumes["catalog"] = f"{config.data_dir}/catalog"
        ports = {entrance: addresses.split(at)[1] for entrance, at in first.entrances.items()}
        command = ["serve", "rack" if first.rack else first.role, name]
        closed, shaped = sqlite or first.role != "coordinator", bool(first.rack and config.rack_bandwidth)
        found.append(Service(name, members, command, volumes, ports, closed, shaped))
    return found


def _outer_ports(config: Config) -> dict[str, str]:
    """By entrance, the variable that holds its port on the host's loopback, with a default."""
    found = {"coordinator0": f"${{RACKMSR_PORT:-{builder.RPC_PORT}}}"}
    for number, gateway in enumerate(config.members("gateway")):
        for entrance, address in gateway.entrances.items():
            port = addresses.split(address)[1] + number * len(gateway.addresses)
            found[entrance] = f"${{RACKMSR_{entrance.upper().replace('-', '_')}_PORT:-{port}}}"
    return found


def render(options: Options) -> str:
    """The Compose file of a new cluster of this shape."""
    import yaml  # only this command needs it

    config = builder.configure(None, replace(options, docker=True))
    flags = "".join(f" --{name.replace('_', '-')} {value}" for name, value in options.given().items())
    outer_ports = _outer_ports(config)
    published = "".join(f" --publish {name}={port}" for name, port in outer_ports.items())
    confined = {
        "image": "${RACKMSR_IMAGE:-rackmsr}",
        "pull_policy": "never",
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges"],
        "logging": {"driver": "json-file", "options": LOG_OPTIONS},
    }
    role = {
        **confined,
        "depends_on": {"init": {"condition": "service_completed_successfully"}},
        "restart": "unless-stopped",
        "stop_grace_period": f"{STOP_SECONDS}s",
        "dns": [addresses.LOOPBACK],
        "dns_search": ["."],
    }
    init = {
        **confined,
        "build": {"context": "..", "dockerfile": "deploy/Dockerfile", "args": ["BASE_IMAGE"]},
        "command": f"init --docker{flags}{published}",
        "network_mode": "none",
        "healthcheck": {"disable": True},
        "volumes": [f"config:{FOLDER}"],
    }
    entries: dict[str, Any] = {"init": init}
    volumes: dict[str, Any] = {"config": {}}
    for service in services(config):
        entry = entries[service.name] = {"<<": role, "command": " ".join(service.command)}
        if service.is_rack:
            entry["extra_hosts"] = [f"{service.name}:{addresses.LOOPBACK}"]
        else:
            entry["ports"] = [
                f"{addresses.LOOPBACK}:{outer_ports[name]}:{port}" for name, port in service.ports.items()
            ]
        entry["volumes"] = [f"config:{FOLDER}:ro", *(f"{name}:{at}" for name, at in service.volumes.items())]
        volumes |= {name: {} for name in service.volumes}
        if service.members[0].role == "gateway":
            # This also makes `up --detach` return only when the cluster can take a put.
            others = [name for name in config.hosts() if name not in config.gateways]
            entry["depends_on"] = {name: {"condition": "service_healthy"} for name in others}

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: object) -> bool:
            return data is not role

        def generate_anchor(self, node: object) -> str:
            return "role"

    text = yaml.dump(
        {"x-role": role, "services": entries, "volumes": volumes}, Dumper=Dumper, sort_keys=False, width=200
    )
    # PyYAML can read a merge key, but writes one as a quoted string.
    return _HEADING.format(flags=flags) + text.replace("'<<':", "<<:")
