"""Signs and checks the grants of direct reads. Pure.

A node draws its key when it starts and shows it only inside the cluster, so a grant is void at any other
node and after a restart. Its expiry is a reading of that node's monotonic clock: no two clocks need agree.
"""

import hmac

from rackmsr_proto.errors import Unauthenticated
from rackmsr_proto.v1.direct_pb2 import Grant

KEY_BYTES = 32
# How long a reader can go on once its coordinator would refuse it.
LIFE_SECONDS = 3.0
# A coordinator reckons a node's clock from its last ping, and is ahead only if that clock has stood still.
_LEAD_SECONDS = 0.25


def sign(key: bytes, terms: Grant.Terms) -> Grant:
    raw = terms.SerializeToString()
    return Grant(terms=raw, signature=hmac.digest(key, raw, "sha256"))


def verify(key: bytes, grant: Grant) -> Grant.Terms:
    if not hmac.compare_digest(grant.signature, hmac.digest(key, grant.terms, "sha256")):
        raise Unauthenticated("the grant is missing, altered, or not for this node since it last started")
    return Grant.Terms.FromString(grant.terms)


def require_current(terms: Grant.Terms, now: float) -> None:
    if not 0 < terms.expires - now <= LIFE_SECONDS + _LEAD_SECONDS:
        raise Unauthenticated("the grant has expired")
