"""What the gateway is started with, and the checks that come before it listens."""

import ipaddress
import json
import socket
import ssl
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, get_origin

from rackmsr import InvalidArgument
from rackmsr_gateway.s3.protocol.signatures import Credentials
from rackmsr_proto.rpc import tls
from rackmsr_proto.rpc.channels import read_credential

VARIABLE = "RACKMSR_SETTINGS"
_LARGEST_PORT = 65_535


@dataclass(frozen=True)
class Settings:
    name: str
    s3_listen: str
    dashboard_listen: str
    coordinators: list[str]
    client_token_file: str
    s3_credentials_file: str
    ca_file: str = ""
    certificate_file: str = ""
    key_file: str = ""
    insecure: bool = False
    s3_domain: str = ""
    # What its own host is called.
    host_names: list[str] = field(default_factory=list)


def parse_settings(text: str) -> Settings:
    given = _json_object(text, VARIABLE)
    known = {each.name: each for each in fields(Settings)}
    for name, value in given.items():
        if name not in known:
            raise InvalidArgument(f"{VARIABLE} has the unknown setting {name!r}")
        kind = get_origin(known[name].type) or known[name].type
        assert isinstance(kind, type)
        if not isinstance(value, kind):
            raise InvalidArgument(f"the setting {name} must be a {kind.__name__}, not {value!r}")
    required = [name for name, each in known.items() if each.default is each.default_factory is MISSING]
    if missing := [name for name in required if name not in given]:
        raise InvalidArgument(f"{VARIABLE} lacks {', '.join(missing)}")
    settings = Settings(**given)
    if not all(isinstance(address, str) for address in settings.coordinators):
        raise InvalidArgument(f"coordinators must be a list of HOST:PORT, not {settings.coordinators!r}")
    if not all(isinstance(name, str) for name in settings.host_names):
        raise InvalidArgument(f"host_names must be a list of names, not {settings.host_names!r}")
    tls_files = (settings.ca_file, settings.certificate_file, settings.key_file)
    if any(tls_files) and not all(tls_files):
        raise InvalidArgument("TLS needs all of ca_file, certificate_file and key_file")
    return settings


def read_s3_credentials(path: str) -> Credentials:
    given = _json_object(read_credential(path), path)
    keys = [given.get("access_key"), given.get("secret_key")]
    if not all(isinstance(key, str) and key and key.isprintable() for key in keys):
        raise InvalidArgument(f"{path} must hold access_key and secret_key, each one line of text")
    return Credentials(given["access_key"], given["secret_key"])


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    """One that hands each new connection to the newest certificate. Reads files, so it is not for a loop."""
    if not settings.certificate_file:
        return None
    first = newest = _load_context(settings)

    def renew() -> None:
        nonlocal newest
        newest = _load_context(settings)

    def choose(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = newest

    tls.follow(settings.ca_file, settings.certificate_file, settings.key_file).on_renewal.append(renew)
    first.sni_callback = choose  # Called for a client that names no server too.
    return first


def _load_context(settings: Settings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # With no password given, OpenSSL would wait for one at the terminal.
        context.load_cert_chain(settings.certificate_file, settings.key_file, password="")
    except OSError as error:
        raise InvalidArgument(
            f"cannot use the certificate {settings.certificate_file} with the key {settings.key_file}: "
            f"{error.strerror}"
        ) from None
    return context


def listen_address(address: str, settings: Settings) -> tuple[str, int]:
    """Host and port, unless listening there would show plain text to a network without leave."""
    host, _, port = address.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not (host and port.isdecimal() and int(port) <= _LARGEST_PORT):
        raise InvalidArgument(f"an address to listen on is HOST:PORT, not {address!r}")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InvalidArgument(f"cannot listen on {address}: {error}") from None
    loopback = all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
    if not (loopback or settings.certificate_file or settings.insecure):
        raise InvalidArgument(f"{address} is beyond loopback: turn on TLS, or set insecure to do without")
    return host, int(port)


def _json_object(text: str | bytes, source: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError as error:
        raise InvalidArgument(f"{source} is not JSON: {error}") from None
    if not isinstance(value, dict):
        raise InvalidArgument(f"{source} must hold a JSON object")
    return value
