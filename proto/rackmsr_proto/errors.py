"""The exception tree, and the one place where it maps to and from gRPC status."""

from collections.abc import Iterable
from typing import ClassVar

import grpc

from rackmsr_proto.v1.peer_pb2 import Fault

_KIND_TRAILER = "rackmsr-error"
_FAULT_TRAILER = "rackmsr-fault-bin"
# Status text travels percent-encoded in a header, and gRPC drops headers that pass 8 KiB in all.
_DETAIL_BYTES = 1800


class RackmsrError(Exception):
    """Anything that the store refuses or fails to do. The message names the cause."""

    status: ClassVar[grpc.StatusCode] = grpc.StatusCode.INTERNAL


class InvalidArgument(RackmsrError, ValueError):
    """The request is malformed or past a limit, and would fail again."""

    status = grpc.StatusCode.INVALID_ARGUMENT


class NotFound(RackmsrError):
    """No such key, bucket, upload, node or rack."""

    status = grpc.StatusCode.NOT_FOUND


class PreconditionFailed(RackmsrError):
    """The key or the cluster is not in the state that the request needs."""

    status = grpc.StatusCode.FAILED_PRECONDITION


class Unauthenticated(RackmsrError):
    """The credential is missing or wrong."""

    status = grpc.StatusCode.UNAUTHENTICATED


class PermissionDenied(Unauthenticated):
    """The credential is a valid key, but does not reach that far."""

    status = grpc.StatusCode.PERMISSION_DENIED


class NoSpace(RackmsrError):
    """Too many disks are full."""

    status = grpc.StatusCode.RESOURCE_EXHAUSTED


class DataLoss(RackmsrError):
    """Bytes do not match their checksum."""

    status = grpc.StatusCode.DATA_LOSS


class Unavailable(RackmsrError):
    """Too little of the cluster is in reach, or it is too busy. The same call may work later."""

    status = grpc.StatusCode.UNAVAILABLE


class Unreachable(Unavailable):
    """No answer came, so a write may or may not have taken effect."""


class Overtaken(Unavailable):
    """What a change was worked out from is no longer so. A coordinator then starts again."""


class PeerFault(RackmsrError):
    """A failure inside the cluster, with the node, relayer or shard to blame."""

    status = grpc.StatusCode.ABORTED

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.message)
        self.fault = fault


def peer_failed(peer: str, message: str) -> PeerFault:
    return PeerFault(Fault(kind=Fault.PEER_FAILED, peer=peer, message=message))


_KINDS: tuple[type[RackmsrError], ...] = (
    RackmsrError,
    InvalidArgument,
    NotFound,
    PreconditionFailed,
    Unauthenticated,
    PermissionDenied,
    NoSpace,
    DataLoss,
    Unavailable,
    Unreachable,
    Overtaken,
)
_BY_NAME = {kind.__name__: kind for kind in _KINDS}
_NO_ANSWER = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)
# By what gRPC's TLS library says. It does not tell a certificate's dates from its CA's.
_LAPSES = {
    "certificate has expired": "its certificate or the CA has expired: `rackmsr up` or `init` renews them",
    "certificate is not yet valid": "its certificate or the CA is not yet valid: check the clocks",
}

Trailers = tuple[tuple[str, str | bytes], ...]


def brief(error: RackmsrError) -> str:
    """Its message, cut to a length that can be sent."""
    return str(error).encode(errors="replace")[:_DETAIL_BYTES].decode(errors="ignore")


def to_status(error: RackmsrError) -> tuple[grpc.StatusCode, str, Trailers]:
    detail = brief(error)
    if isinstance(error, PeerFault):
        return error.status, detail, ((_FAULT_TRAILER, error.fault.SerializeToString()),)
    return error.status, detail, ((_KIND_TRAILER, type(error).__name__),)


def from_name(kind: str, message: str) -> RackmsrError:
    return _BY_NAME.get(kind, RackmsrError)(message)


def from_status(error: grpc.RpcError, peer: str) -> RackmsrError:
    """The exception that `peer` raised, or one that describes how the call broke."""
    code, detail = error.code(), error.details() or ""
    pairs: Iterable[tuple[str, str | bytes]] = error.trailing_metadata() or ()  # type: ignore[assignment]
    trailers = {name: value for name, value in pairs}  # noqa: C416 (dict() would index it as a mapping)
    if isinstance(fault := trailers.get(_FAULT_TRAILER), bytes):
        return PeerFault(Fault.FromString(fault))
    if isinstance(kind := trailers.get(_KIND_TRAILER), str):
        return from_name(kind, detail)
    if code in _NO_ANSWER:
        return Unreachable(f"{peer} does not answer ({_cause(detail)})")
    return RackmsrError(f"{peer}: {detail or code.name}")


def blame(error: grpc.RpcError, peer: str) -> PeerFault:
    """The fault that a node or relayer reported, or else one that names that peer."""
    cause = from_status(error, peer)
    if isinstance(cause, PeerFault):
        return cause
    return peer_failed(peer, str(cause) if isinstance(cause, Unreachable) else f"{peer}: {cause}")


def names_a_lapse(error: Unreachable) -> bool:
    """Whether the peer is there, and only the dates of its certificate stand in the way."""
    return any(lapse in str(error) for lapse in _LAPSES.values())


def _cause(detail: str) -> str:
    """The telling end of gRPC's account of a broken connection."""
    for sign, lapse in _LAPSES.items():
        if sign in detail:
            return lapse
    if "handshake" in detail.lower():
        return "TLS handshake failed: check the CA, and that both ends use TLS"
    return detail.rpartition(": ")[2].strip().lower() or "no reason given"
