"""Turns flags into a configuration, and grows or shrinks one: names, addresses and defaults."""

import itertools
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rackmsr_deploy.config import addresses, catalog_url
from rackmsr_deploy.config.model import (
    GATEWAY,
    MOST_NODES,
    CodeSection,
    Config,
    Gateway,
    Member,
    Node,
    Rack,
    Tls,
    Tuning,
)
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.config.toml_file import validate
from rackmsr_deploy.errors import DeployError
from rackmsr_proto.names import MOST_RELAYERS

# Every container has its own address, so under Docker the ports are fixed.
RPC_PORT = 7400
S3_PORT = 9000
DASHBOARD_PORT = 9001
CONTAINER_DATA = "/var/lib/rackmsr"
# The image has this many mount points that its user owns; a volume mounted elsewhere would be root's.
_CONTAINER_DISKS = 32
_MOST_COORDINATORS = _MOST_GATEWAYS = 32
# A further process on the host of the first takes a port this far above, clear of those of the nodes.
_PORT_GAP = 200


def configure(existing: Config | None, options: Options) -> Config:
    """The configuration that `options` make of `existing`, or of nothing. Raises DeployError."""
    try:
        config = _create(options) if existing is None else _confirm(existing, options)
        config = _apply(config, options)
        config.check()
    except ValueError as error:
        raise DeployError(str(error)) from None
    return config


def docker_name(cluster_id: str, part: str) -> str:
    """Of a container or a volume."""
    return f"rackmsr-{cluster_id[:8]}-{part}"


def add_rack(config: Config, nodes: int) -> str:
    name = _next_name("rack", [*config.racks, *config.retired])
    relayers = min((len(rack.relayers) for rack in config.racks.values()), default=1)
    config.racks[name] = Rack(relayer=_address(config, name, RPC_PORT), nodes={})
    for _ in range(nodes):
        add_node(config, name)
    _set_relayers(config, config.racks[name], relayers)
    return name


def add_node(config: Config, rack: str) -> str:
    nodes = config.racks[rack].nodes
    name = _next_name(f"{rack}-node", [*nodes, *config.retired])
    if config.driver != "docker":
        nodes[name] = Node(address=_address(config, rack, 0))
        return name
    taken = {node.data_dir for node in nodes.values()}
    for disk in range(_CONTAINER_DISKS):
        if (data_dir := f"{CONTAINER_DATA}/disk{disk}") not in taken:
            nodes[name] = Node(address=_address(config, rack, RPC_PORT + 1 + disk), data_dir=data_dir)
            return name
    raise DeployError(f"a rack's container holds at most {_CONTAINER_DISKS} nodes")


def retire(config: Config, target: str) -> None:
    """Drop a rack or a node. The catalog remembers its name, so that is never given out again."""
    if target in config.racks:
        del config.racks[target]
    for rack in config.racks.values():
        rack.nodes.pop(target, None)
    config.retired.append(target)


def move(config: Config, member: Member) -> None:
    """Give a local process other ports."""
    free = addresses.free_ports(_ports(config))
    _readdress(config, lambda at: f"{addresses.LOOPBACK}:{next(free)}" if at in member.addresses else at)


def avoid_ports(config: Config, other: Config) -> None:
    """Change every port that `other` has too, keeping the hosts."""
    taken = _ports(other)
    free = addresses.free_ports(taken | _ports(config))

    def away(address: str) -> str:
        return (
            f"{address.rpartition(':')[0]}:{next(free)}" if addresses.split(address)[1] in taken else address
        )

    _readdress(config, away)


def publish(config: Config, name: str) -> None:
    """Give a container's port a place on this machine's loopback."""
    config.published[name] = next(addresses.free_ports(config.published.values()))


def _readdress(config: Config, change: Callable[[str], str]) -> None:
    config.coordinators = {name: change(address) for name, address in config.coordinators.items()}
    for gateway in config.gateways.values():
        gateway.s3, gateway.dashboard = change(gateway.s3), change(gateway.dashboard)
    for rack in config.racks.values():
        rack.relayer, *rack.more_relayers = map(change, rack.relayers)
        for node in rack.nodes.values():
            node.address = change(node.address)


def _create(options: Options) -> Config:
    given = options.given()
    code = {name: given[name] for name in CodeSection.model_fields if name in given}
    # The first coordinator stands in until `_apply` gives it an address.
    config = validate({"code": code, "coordinators": {"none": "none:1"}, "racks": {}})
    config.coordinators.clear()
    _complete_code(config.code)
    config.driver = "docker" if options.docker else "local"
    if options.docker:
        # Nothing outside the containers' own network reaches their ports, but through loopback.
        config.insecure, config.data_dir = True, CONTAINER_DATA
    config.catalog = catalog_url.split_password(options.catalog or catalog_url.SQLITE)[0]
    config.tuning.write_quorum = config.write_quorum

    spare_racks, spare_nodes = options.spare_racks or 0, options.spare_nodes or 0
    racks, nodes = config.code.racks + spare_racks, config.code.nodes_per_rack + spare_nodes
    if min(spare_racks, spare_nodes) < 0 or racks * nodes > MOST_NODES:
        raise ValueError(f"spares cannot be negative, nor make a cluster of over {MOST_NODES:,} nodes")
    _set_coordinators(config, 1)
    if options.gateway is None:
        _add_gateway(config)
    for _ in range(racks):
        add_rack(config, nodes)
    return config


def _confirm(existing: Config, options: Options) -> Config:
    """A copy of `existing`, if the flags agree with all that cannot change in it."""
    config, given = existing.model_copy(deep=True), options.given()
    _complete_code(config.code)
    for name, value in config.code.model_dump().items():
        if given.get(name, value) != value:
            raise ValueError(
                f"this cluster was made with --{name.replace('_', '-')} {value}, and its code cannot change. "
                "Use another --dir, or `rackmsr down --destroy` first"
            )
    if options.docker and config.driver != "docker":
        raise ValueError("this cluster was made without --docker. Use another --dir, or destroy it first")
    if options.catalog and catalog_url.split_password(options.catalog)[0] != config.catalog:
        raise ValueError(
            f"this cluster's catalog is {config.catalog}. `rackmsr move-catalog URL` moves it to PostgreSQL"
        )
    spare_racks = len(config.racks) - config.code.racks
    spare_nodes = {len(rack.nodes) - config.code.nodes_per_rack for rack in config.racks.values()}
    if options.spare_racks not in (None, spare_racks) or options.spare_nodes not in (None, *spare_nodes):
        raise ValueError(
            "this cluster has other spares. `rackmsr node` and `rackmsr rack` add and drain them"
        )
    return config


def _apply(config: Config, options: Options) -> Config:
    config.id = config.id or secrets.token_hex(8)
    if options.coordinators is not None:
        _set_coordinators(config, options.coordinators)
    if options.relayers is not None:
        _check_count("relayers", options.relayers, MOST_RELAYERS)
        for rack in config.racks.values():
            _set_relayers(config, rack, options.relayers)
    if options.gateways is not None:
        if options.gateway is False:
            raise ValueError("--gateways and --no-gateway contradict each other")
        _check_count("gateways", options.gateways, _MOST_GATEWAYS)
        del config.more_gateways[options.gateways - 1 :]
    while len(config.gateways) < (options.gateways or bool(options.gateway)):
        _add_gateway(config)
    if options.gateway is False:
        config.gateway, config.more_gateways = None, []
    if config.driver == "docker":
        wanted = [name for member in config.members() for name in member.entrances]
        config.published = {name: port for name, port in config.published.items() if name in wanted}
        for name in wanted:
            if name not in config.published:
                publish(config, name)

    values: dict[str, Any] = config.model_dump()
    for pair in options.publish or []:
        name, _, port = pair.partition("=")
        if name not in config.published or not port.isdecimal():
            names = ", ".join(config.published) or "with --docker"
            raise ValueError(f"--publish takes NAME=PORT ({names}), not {pair!r}")
        values["published"][name] = int(port)
    files = {
        name: str(Path(path).absolute()) for name, path in options.given().items() if name in Tls.model_fields
    }
    if files:
        values["tls"] = {"enabled": True, **files}
    for name, value in options.given().items():
        if name in Tuning.model_fields:
            values["tuning"][name] = value
        elif name == "tls":
            values["tls"]["enabled"] = value
        elif name in ("insecure", "rack_bandwidth", "s3_domain"):
            values[name] = "" if value == "none" else value
    return validate(values)


def _complete_code(section: CodeSection) -> None:
    """Check the profile and its coefficients, choosing them if there are none yet."""
    from rackmsr_codec import Code  # with numpy, which growing a cluster does not need

    if section.helpers is None:
        section.helpers = section.racks - 1
    code = Code(
        racks=section.racks,
        nodes_per_rack=section.nodes_per_rack,
        k=section.k,
        helpers=section.helpers,
        family=section.family,
        coefficients=section.coefficients or None,
    )
    section.coefficients = [int(element) for element in code.coefficients]


def _check_count(flag: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise ValueError(f"--{flag} must be from 1 to {most}, not {count}")


def _set_coordinators(config: Config, count: int) -> None:
    _check_count("coordinators", count, _MOST_COORDINATORS)
    config.coordinators = dict(itertools.islice(config.coordinators.items(), count))
    while len(config.coordinators) < count:
        name = _next_name("coordinator", config.coordinators)
        config.coordinators[name] = _address(config, name, RPC_PORT)


def _set_relayers(config: Config, rack: Rack, count: int) -> None:
    del rack.more_relayers[count - 1 :]
    while len(rack.relayers) < count:
        rack.more_relayers.append(_beside(config, rack.relayer))


def _add_gateway(config: Config) -> None:
    first, name = config.gateway, f"{GATEWAY}{len(config.gateways) or ''}"

    def address(entrance: str, port: int) -> str:
        if first and config.driver == "hosts":
            return _beside(config, getattr(first, entrance))
        return _address(config, name, port)

    gateway = Gateway(s3=(s3 := address("s3", S3_PORT)), dashboard=s3)
    if first:
        config.more_gateways.append(gateway)
    else:
        config.gateway = gateway
    gateway.dashboard = address("dashboard", DASHBOARD_PORT)


def _beside(config: Config, first: str) -> str:
    """For one more process on the same host."""
    host, taken = first.rpartition(":")[0], {a for member in config.members() for a in member.addresses}
    taken |= {config.node(member).door or "" for member in config.members("node")}
    ports: Iterable[int] = range(addresses.split(first)[1] + _PORT_GAP, 1 << 16)
    if config.driver == "local":
        ports = addresses.free_ports(_ports(config))
    for port in ports:
        if (address := f"{host}:{port}") not in taken:
            return address
    raise DeployError(f"no port is left above {first}: choose the further addresses in cluster.toml")


def _address(config: Config, container: str, port: int) -> str:
    if config.driver == "hosts":
        raise DeployError("on your own hosts you choose the addresses: add it to cluster.toml")
    if config.driver == "docker":
        return f"{container}:{port}"
    return f"{addresses.LOOPBACK}:{next(addresses.free_ports(_ports(config)))}"


def _ports(config: Config) -> set[int]:
    return {addresses.split(address)[1] for member in config.members() for address in member.addresses}


def _next_name(stem: str, taken: Iterable[str]) -> str:
    names = set(taken)
    return next(name for number in itertools.count() if (name := f"{stem}{number}") not in names)
