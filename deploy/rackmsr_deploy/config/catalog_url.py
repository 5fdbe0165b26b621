"""The catalog setting: "sqlite", or a PostgreSQL URL whose password is kept apart."""

import re
from urllib.parse import unquote

from rackmsr_deploy.config import addresses

SQLITE = "sqlite"

_SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")
# Never the URL itself, which may hold a password.
_EXPECTED = 'the catalog is "sqlite" or a URL such as postgresql://USER@HOST:PORT/DATABASE'
# As libpq has it: any number of hosts, each a name, an address or a socket's folder, with or without a port.
_HOST = r"(\[[^\]/?#@]+\]|[^\[\]:,/?#@]*)(?::([0-9]{0,5}))?"
_URL = re.compile(
    rf"(?:(?P<user>[^:/?#]*)(?::(?P<password>[^/?#]*))?@)?(?P<hosts>{_HOST}(?:,{_HOST})*)"
    r"(?P<path>/[^?#@]*)?(?:\?(?P<query>[^#]*))?"
)


def split_password(url: str) -> tuple[str, str | None]:
    """The URL without its password, and the password."""
    if url == SQLITE:
        return url, None
    parts = _parse(url)
    password, query = parts["password"], []
    for pair in filter(None, parts["query"].split("&")):
        name, _, value = pair.partition("=")
        if unquote(name) == "password":
            password = value
        else:
            query.append(pair)
    user = f"{parts['user']}@" if parts["user"] else ""
    bare = f"postgresql://{user}{parts['hosts']}{parts['path']}"
    return bare + ("?" + "&".join(query) if query else ""), unquote(password) if password else None


def check(url: str) -> str:
    bare, password = split_password(url)
    if password:
        raise ValueError("put the password in secrets/catalog.password: this file goes to every host")
    return bare


def is_on_this_machine(url: str) -> bool:
    """Whether any of its hosts is."""
    if url == SQLITE:
        return False
    parts = _parse(url)
    given = dict(pair.partition("=")[::2] for pair in parts["query"].split("&"))
    named = given.get("hostaddr") or given.get("host")
    hosts = named or re.sub(r":[0-9]*(?=,|$)|[\[\]]", "", parts["hosts"])
    return any(
        host[:1] in ("", "/", "@") or addresses.is_loopback(host.lower())
        for host in unquote(hosts).split(",")
    )


def _parse(url: str) -> dict[str, str]:
    scheme, separator, rest = url.strip().partition("://")
    if scheme.lower() not in _SCHEMES or not separator:
        raise ValueError(_EXPECTED)
    parts = found.groupdict("") if (found := _URL.fullmatch(rest)) else None
    if (
        not parts
        or any(int(port or 0) >= 1 << 16 for _, port in re.findall(_HOST, parts["hosts"]))
        or not all(re.match(r"[\w%]+=", pair) for pair in parts["query"].split("&") if pair)
    ):
        raise ValueError(f"{_EXPECTED}, with special characters percent-encoded")
    return parts
