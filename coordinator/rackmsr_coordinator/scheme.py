"""How this cluster turns bytes into shards: its code, its sizes and its quorum. Pure."""

from dataclasses import dataclass
from typing import Self

from rackmsr_codec import Code, Profile
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1 import storage_pb2
from rackmsr_proto.v1.settings_pb2 import Settings


@dataclass(frozen=True)
class Scheme:
    cluster_id: str
    code: Code
    profile: Profile
    # The profile and coefficients, as descriptors carry them.
    stored_profile: storage_pb2.Profile
    geometry: Geometry
    # Whole stripes.
    segment_bytes: int
    write_quorum: int

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        own = settings.coordinator
        stored = own.profile
        try:
            code = Code(
                stored.racks,
                stored.nodes_per_rack,
                stored.k,
                stored.helpers,
                stored.family,
                list(stored.coefficients),
            )
        except ValueError as error:
            raise InvalidArgument(str(error)) from None
        if not stored.k < own.write_quorum <= code.profile.n:
            raise InvalidArgument(
                f"the write quorum must be {stored.k + 1} to {code.profile.n}, not {own.write_quorum}"
            )
        geometry = Geometry.for_code(stored.k, code.subpacketization)
        segment_bytes = max(1, own.segment_bytes // geometry.stripe_bytes) * geometry.stripe_bytes
        return cls(settings.cluster_id, code, code.profile, stored, geometry, segment_bytes, own.write_quorum)

    def quorum(self, version: storage_pb2.Version) -> int:
        """Every copy of a tombstone is whole, so for a deletion one more than may be lost is enough."""
        return min(self.write_quorum, self.profile.r + 1 if version.deleted else self.profile.n)


def describe_profile(profile: storage_pb2.Profile) -> str:
    """The catalog keeps this text to recognize its code by, so it must never change."""
    return (
        f"racks={profile.racks} nodes_per_rack={profile.nodes_per_rack} k={profile.k} "
        f"helpers={profile.helpers} family={profile.family} coefficients={list(profile.coefficients)}"
    )
