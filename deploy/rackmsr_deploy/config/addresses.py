"""HOST:PORT, and finding ports that are free."""

import ipaddress
import random
import re
import socket
from collections.abc import Collection, Iterator

from rackmsr_deploy.errors import DeployError

LOOPBACK = "127.0.0.1"

# Below the ephemeral range, where any outgoing connection could take the port of a stopped node.
_PORTS = range(10_000, 32_000)
_ADDRESS = re.compile(r"([A-Za-z0-9][A-Za-z0-9.-]*|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", re.ASCII)
_DOMAIN = re.compile(r"(?=.{1,253}$)((?!-)[a-z0-9-]{1,63}(?<!-)(\.|$))+", re.ASCII | re.IGNORECASE)
_CONNECT_SECONDS = 1.0


def split(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[2]) < 1 << 16:
        raise ValueError(f"{address!r} is not HOST:PORT")
    return match[1].strip("[]"), int(match[2])


def check_domain(text: str) -> str:
    """In its plain spelling. It may be empty."""
    if text and (not _DOMAIN.fullmatch(text) or as_ip(text.removesuffix("."))):
        raise ValueError(
            f"{text!r} is not a DNS name such as s3.example.com, without scheme, port or wildcard"
        )
    return text.lower().removesuffix(".")


def as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    ip = as_ip(host)
    return ip.is_loopback if ip else host == "localhost"


def is_listening(address: str) -> bool:
    try:
        socket.create_connection(split(address), _CONNECT_SECONDS).close()
    except OSError:
        return False
    return True


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True


def free_ports(avoid: Collection[int] = ()) -> Iterator[int]:
    """Ports that are free now, from a random start so that clusters made at one moment seldom meet."""
    start = random.SystemRandom().randrange(len(_PORTS))
    for step in range(len(_PORTS)):
        port = _PORTS[(start + step) % len(_PORTS)]
        if port not in avoid and is_free(port):
            yield port
    raise DeployError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free on {LOOPBACK}")
