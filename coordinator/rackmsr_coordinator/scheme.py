"""How this cluster turns bytes into shards: its code, its sizes and its quorum. Pure."""

from dataclasses import dataclass, replace
from typing import Self

from rackmsr_codec import Code, Profile
from rackmsr_proto import geometry
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1 import storage_pb2
from rackmsr_proto.v1.settings_pb2 import Settings

# Narrower ones would make a pack's repair spend most of its time between stripes.
_PACK_SUBCHUNK_PAGES = 4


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
        empty = Geometry.for_code(stored.k, code.subpacketization)
        segment_bytes = max(1, own.segment_bytes // empty.stripe_bytes) * empty.stripe_bytes
        return cls(settings.cluster_id, code, code.profile, stored, empty, segment_bytes, own.write_quorum)

    @property
    def pack_geometry(self) -> Geometry:
        """Narrow sub-chunks, since a get has the node read and check a whole one."""
        narrow = min(self.geometry.subchunk_size, _PACK_SUBCHUNK_PAGES * geometry.PAGE_BYTES)
        return replace(self.geometry, subchunk_size=narrow)

    @property
    def wanted_copies(self) -> int:
        """Of a journal entry: one more than the code may lose."""
        return self.profile.r + 1

    @property
    def needed_copies(self) -> int:
        """An operator who has set the write quorum even lower wants writes to go on with that many nodes."""
        return min(self.write_quorum, self.wanted_copies)


def describe_profile(profile: storage_pb2.Profile) -> str:
    """The catalog keeps this text to recognize its code by, so it must never change."""
    return (
        f"racks={profile.racks} nodes_per_rack={profile.nodes_per_rack} k={profile.k} "
        f"helpers={profile.helpers} family={profile.family} coefficients={list(profile.coefficients)}"
    )
