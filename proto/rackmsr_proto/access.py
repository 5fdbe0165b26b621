"""The secrets of a scoped key. Whoever has the client token can derive them, so they are stored nowhere."""

import hmac
import re
from typing import NamedTuple

_ID = "SK[0-9A-F]{18}"
_TOKEN = re.compile(rf"({_ID})\.[0-9a-f]{{64}}")


class Tokens(NamedTuple):
    """The two that open everything at a coordinator."""

    client: str
    cluster: str


def key_id(client_token: str, seed: bytes) -> str:
    return "SK" + _derive(client_token, "id", seed.hex())[:18].upper()


def is_key_id(text: str) -> bool:
    return bool(re.fullmatch(_ID, text))


def s3_secret(client_token: str, key_id: str) -> str:
    return _derive(client_token, "s3", key_id)[:40]


def token(client_token: str, key_id: str) -> str:
    return f"{key_id}.{_derive(client_token, 'grpc', key_id)}"


def bearer_of(client_token: str, offered: str) -> str | None:
    """The id of the key, if this is its token. The key may have been removed since."""
    found = _TOKEN.fullmatch(offered)
    return found[1] if found and hmac.compare_digest(offered, token(client_token, found[1])) else None


def _derive(client_token: str, purpose: str, subject: str) -> str:
    return hmac.digest(client_token.encode(), f"{purpose} {subject}".encode(), "sha256").hex()
