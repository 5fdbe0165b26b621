"""What both ends of a connection agree on: options, headers and the request id."""

import os
from contextvars import ContextVar
from pathlib import Path

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument

AUTHORIZATION = "authorization"
# Whom the caller means to reach. An address can pass to another process, above all among containers.
ADDRESSEE = "rackmsr-to"
REQUEST_ID = "x-request-id"

# Sent with every call made in this context, and written in every log line.
request_id: ContextVar[str] = ContextVar("request_id", default="")
# The token that the call being served came with.
credential: ContextVar[str] = ContextVar("credential", default="")

Options = list[tuple[str, int | str]]

_REQUEST_ID_CHARACTERS = 64
_PING_INTERVAL_MS = 10_000

_COMMON: Options = [
    ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
    # Without keepalive a frozen process or a cut cable holds a call open for ever.
    ("grpc.keepalive_time_ms", _PING_INTERVAL_MS),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    # A fixed window: one that grows with the link lets a fast sender fill a slow receiver's memory.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", limits.PIECE_BYTES),
    ("grpc.http2.max_frame_size", limits.MESSAGE_BYTES),
    ("grpc.enable_channelz", 0),
]

CLIENT_OPTIONS: Options = [
    *_COMMON,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # Each channel keeps its own connection and its own back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 4000),
    ("grpc.dns_min_time_between_resolutions_ms", 500),
]

SERVER_OPTIONS: Options = [
    *_COMMON,
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_INTERVAL_MS // 2),
    ("grpc.http2.max_ping_strikes", 0),
]


def new_request_id() -> str:
    return os.urandom(6).hex()


def adopt_request_id(given: str) -> None:
    """Take a caller's id for this context, unless it is empty or unfit for a log."""
    given = given[:_REQUEST_ID_CHARACTERS]
    request_id.set(given if given and given.isprintable() else new_request_id())


def bearer(token: str) -> str:
    return f"Bearer {token}"


def read_credential(path: str | os.PathLike[str]) -> bytes:
    """The contents of a token, certificate or key file."""
    try:
        contents = Path(path).read_bytes()
    except OSError as error:
        raise InvalidArgument(f"cannot read the credential {path}: {error.strerror}") from error
    if not contents.strip():
        raise InvalidArgument(f"the credential {path} is empty")
    return contents


def is_whole_pem(contents: bytes) -> bool:
    """False for a file that is still being written. Parsers pass over a last block that is cut short."""
    last_block = contents.rpartition(b"-----BEGIN ")[2]
    return b"-----" in last_block.partition(b"-----END ")[2]


def read_token(path: str | os.PathLike[str]) -> str:
    token = read_credential(path).decode("utf-8-sig", errors="replace").strip()
    if not (token.isascii() and token.isprintable()):
        raise InvalidArgument(f"{path} does not hold a token: expected one line of ASCII text")
    return token
