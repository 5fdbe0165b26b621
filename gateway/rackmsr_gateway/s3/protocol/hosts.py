"""What a Host header says: a bucket, as in BUCKET.DOMAIN, or nothing, so that the path names the bucket."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from rackmsr_gateway.s3.protocol.errors import S3Error

_PORT = re.compile(r":[0-9]*$")
_ADDRESS = re.compile(r"\[.*\]|[0-9]+(\.[0-9]+){3}")
_UNDER_AN_ADDRESS = re.compile(r".+(\.[0-9]+){4}")
# As in DNS.
_LONGEST_NAME = 253


@dataclass(frozen=True)
class Hosts:
    """`names` are those that the gateway is known to go by. All are in lower case."""

    domain: str = ""
    names: Collection[str] = ()

    def read(self, header: str) -> tuple[str, list[str]]:
        """The bucket that it names, if any; and those that it may be meant to name, for all that is known.

        With no domain, nothing tells a name that somebody gave the gateway from one with a bucket in front.
        """
        host = _PORT.sub("", header.lower()).removesuffix(".")
        own = ("localhost", *self.names)
        if "." not in host or host == self.domain or host in own or _ADDRESS.fullmatch(host):
            return "", []
        if self.domain and (bucket := host.removesuffix(f".{self.domain}")) not in (host, ""):
            return bucket, []
        is_under_own = host.endswith(tuple(f".{name}" for name in own))
        if self.domain or is_under_own or len(host) > _LONGEST_NAME or _UNDER_AN_ADDRESS.fullmatch(host):
            raise self.refusal(header)
        return "", [host[:place] for place, character in enumerate(host) if character == "."]

    def refusal(self, header: str) -> S3Error:
        where = f"which is {self.domain}" if self.domain else "which is not set"
        return S3Error(
            "InvalidRequest",
            f"the host {header[:_LONGEST_NAME]!r} may name a bucket, but is not under the cluster's "
            f"s3_domain, {where}. Set that to the endpoint's name: `rackmsr up --s3-domain NAME`",
        )
