"""The catalog setting: "sqlite", or a PostgreSQL URL whose password is kept apart."""

from urllib.parse import unquote, urlsplit

from rackmsr_deploy.config import addresses

SQLITE = "sqlite"

_SCHEMES = ("postgresql", "postgres", "postgresql+psycopg")
# Never the URL itself, which may hold a password.
_EXPECTED = 'the catalog is "sqlite" or a URL such as postgresql://USER@HOST:PORT/DATABASE'


def split_password(url: str) -> tuple[str, str | None]:
    """The URL without its password, and the password."""
    if url == SQLITE:
        return url, None
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        raise ValueError(f"{_EXPECTED}, with special characters percent-encoded") from None
    if parts.scheme not in _SCHEMES or "://" not in url:
        raise ValueError(_EXPECTED)
    if parts.fragment or "@" in parts.path:
        raise ValueError(f"{_EXPECTED}, with special characters percent-encoded")
    password, query = parts.password, []
    for pair in filter(None, parts.query.split("&")):
        name, _, value = pair.partition("=")
        if name == "password":
            password = value
        else:
            query.append(pair)
    user = f"{parts.username}@" if parts.username else ""
    bare = f"postgresql://{user}{parts.netloc.rpartition('@')[2]}{parts.path}"
    return bare + ("?" + "&".join(query) if query else ""), unquote(password) if password else None


def check(url: str) -> str:
    bare, password = split_password(url)
    if password:
        raise ValueError("put the password in secrets/catalog.password: this file goes to every host")
    return bare


def is_on_this_machine(url: str) -> bool:
    return url != SQLITE and addresses.is_loopback(urlsplit(url).hostname or "localhost")
