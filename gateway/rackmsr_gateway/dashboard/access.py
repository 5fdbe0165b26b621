"""Who may look: whoever has the client token, or the cookie that it earns."""

import base64
import hmac
from collections.abc import Mapping


class Gate:
    def __init__(self, token: str) -> None:
        self._token = token
        # Browsers send a cookie to every port of a host. So it is not the token, which can also
        # write, and each cluster's has a name of its own.
        self.cookie_name = f"rackmsr-{self._derive('cookie name')[:8]}"
        self.cookie_value = self._derive("cookie value")

    def admits(self, query: Mapping[str, str], authorization: str, cookies: Mapping[str, str]) -> bool:
        return (
            _same(query.get("token", ""), self._token)
            or _same(_token_in(authorization), self._token)
            or _same(cookies.get(self.cookie_name, ""), self.cookie_value)
        )

    def _derive(self, purpose: str) -> str:
        return hmac.digest(self._token.encode(), f"dashboard {purpose}".encode(), "sha256").hex()


def _token_in(authorization: str) -> str:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    return value.strip() if scheme.lower() == "bearer" else ""


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
