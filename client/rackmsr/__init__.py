"""The Python client of rackmsr, a rack-aware erasure-coded object store.

The names in `__all__` are the public interface. The classes of the other values that `Client`
returns are in `rackmsr.results` and `rackmsr.reports`.
"""

from rackmsr.client import Client
from rackmsr.results import ObjectInfo
from rackmsr_proto.errors import (
    DataLoss,
    InvalidArgument,
    NoSpace,
    NotFound,
    PermissionDenied,
    PreconditionFailed,
    RackmsrError,
    Unauthenticated,
    Unavailable,
    Unreachable,
)

__all__ = [
    "Client",
    "DataLoss",
    "InvalidArgument",
    "NoSpace",
    "NotFound",
    "ObjectInfo",
    "PermissionDenied",
    "PreconditionFailed",
    "RackmsrError",
    "Unauthenticated",
    "Unavailable",
    "Unreachable",
]
