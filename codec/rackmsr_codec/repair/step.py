"""One step of a repair, and what follows from it for each rack: what it reads and how much it sends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from rackmsr_codec.profile import Profile

RACK_WORDS = "rack-words"
AGGREGATE = "aggregate"
RAW = "raw"
METHODS = (RACK_WORDS, AGGREGATE, RAW)


@dataclass(frozen=True)
class Read:
    """The sub-chunks to read from one shard, in rising order of layer."""

    shard: int
    layers: tuple[int, ...]


@dataclass(frozen=True)
class Word:
    """The racks that send one word, and whether each sends only a slice, 1/s̄ of it."""

    helpers: tuple[int, ...]
    sliced: bool


class Root(NamedTuple):
    """One of a shard's s̄ points. As a filter's root, it drops the shard from the layers of that digit."""

    shard: int
    digit: int


@dataclass(frozen=True)
class Step:
    """One host rack rebuilds some shards from one message of each helper rack.

    | Method | A helper's message |
    |---|---|
    | `rack-words` | for each word that names it, in rising w, its word or a slice of that |
    | `aggregate` | its share of each rebuilt shard, or its source shards if those are no more |
    | `raw` | its source shards |

    Word w has the filter X^w · z, where z has the `roots`; without any it is the plain rack sum w. A helper
    that lacks m shards which z does not drop sends its word less a combination of its first m words that
    cancels them. The host has solved for those words by then, and adds the combination back.

    A partner is another rack whose shards a `rack-words` step rebuilds. The host sends it what its solved
    words add to each of them, and the partner adds what its own sources do.

    The other methods assume a step that `validate` accepts.
    """

    host: int
    rebuilds: tuple[int, ...]
    """For each one outside the host, a shard's worth is sent to its rack."""
    sources: tuple[int, ...]
    """Every shard that is read, the host's own included."""
    method: str
    words: tuple[Word, ...] = ()
    roots: tuple[Root, ...] = ()

    def helpers(self, profile: Profile) -> tuple[int, ...]:
        """The racks that send a message, rising."""
        if self.method == RACK_WORDS:
            return tuple(sorted({rack for word in self.words for rack in word.helpers}))
        return tuple(sorted({profile.rack_of(shard) for shard in self.sources} - {self.host}))

    def partners(self, profile: Profile) -> tuple[int, ...]:
        """The racks that finish shards themselves, rising. One with no sources is sent them finished."""
        if self.method != RACK_WORDS:
            return ()
        racks = sorted({profile.rack_of(shard) for shard in self.rebuilds} - {self.host})
        return tuple(rack for rack in racks if self.sources_in(profile, rack))

    def sources_in(self, profile: Profile, rack: int) -> list[int]:
        """The shards that a rack reads, rising."""
        return [shard for shard in profile.shards_of(rack) if shard in self._sources]

    def rebuilds_in(self, profile: Profile, rack: int) -> list[int]:
        """The rebuilt shards that belong to a rack, in the order of `rebuilds`."""
        return [shard for shard in self.rebuilds if profile.rack_of(shard) == rack]

    def reads(self, profile: Profile, rack: int) -> tuple[Read, ...]:
        """What the host or a helper reads from its own nodes, in rising order of shard."""
        if self.method != RACK_WORDS or rack == self.host or not all(w.sliced for w in self._words_of(rack)):
            return self.whole_reads(profile, rack)
        layers = tuple(sorted(layer for row in slice_layers(profile, self.host, rack) for layer in row))
        return tuple(Read(shard, layers) for shard in self.sources_in(profile, rack))

    def whole_reads(self, profile: Profile, rack: int) -> tuple[Read, ...]:
        """Every layer of a rack's sources, which is what a partner reads."""
        layers = tuple(range(profile.subpacketization))
        return tuple(Read(shard, layers) for shard in self.sources_in(profile, rack))

    def sends_shares(self, profile: Profile, rack: int) -> bool:
        """Whether a helper's message is its share of each rebuilt shard."""
        return self.method == AGGREGATE and len(self.sources_in(profile, rack)) > len(self.rebuilds)

    def message_rows(self, profile: Profile, rack: int) -> int:
        """The sub-chunks that a rack sends the host for each stripe; 0 unless it is a helper."""
        layers = profile.subpacketization
        if rack == self.host:
            return 0
        if self.method == RACK_WORDS:
            return sum(layers // profile.slices if word.sliced else layers for word in self._words_of(rack))
        return layers * len(
            self.rebuilds if self.sends_shares(profile, rack) else self.sources_in(profile, rack)
        )

    def cross_rack_subchunks(self, profile: Profile) -> int:
        """The messages to the host and from it, for each stripe."""
        forwarded = sum(profile.rack_of(shard) != self.host for shard in self.rebuilds)
        messages = sum(self.message_rows(profile, rack) for rack in self.helpers(profile))
        return messages + forwarded * profile.subpacketization

    def helper_read_subchunks(self, profile: Profile) -> int:
        """What is read outside the host, for each stripe. A helper that is a partner too reads twice."""
        reads = [self.reads(profile, rack) for rack in self.helpers(profile)]
        reads += [self.whole_reads(profile, rack) for rack in self.partners(profile)]
        return sum(len(read.layers) for of_rack in reads for read in of_rack)

    def unknowns(self, profile: Profile, rack: int, sliced: bool = False) -> int:
        """The shards that enter a rack's word, or its slice, and are not read: the most in any layer."""
        unread = [shard for shard in profile.shards_of(rack) if shard not in self._sources]
        return max(
            sum((shard, digit) not in self.roots for shard in unread)
            for digit in sent_digits(profile, self.host, rack, sliced)
        )

    def validate(self, profile: Profile) -> None:
        """Raise ValueError unless this step can be carried out and determines the shards it rebuilds."""
        if self.method not in METHODS:
            raise ValueError(f"a step's method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.host not in range(profile.racks):
            raise ValueError(
                f"the host is rack {self.host!r}, but racks are numbered 0 to {profile.racks - 1}"
            )
        profile.check_shards("rebuilds", self.rebuilds)
        profile.check_shards("sources", self.sources)
        if not self.rebuilds:
            raise ValueError("a step must rebuild at least one shard")
        if both := set(self.rebuilds) & set(self.sources):
            raise ValueError(f"shard {min(both)} is both read and rebuilt")
        if self.method == RACK_WORDS:
            self._validate_filter(profile)
            self._validate_words(profile)
        elif self.words or self.roots:
            raise ValueError(f"only a {RACK_WORDS} step has words or roots, and this one is {self.method}")
        elif len(self.sources) != profile.k:
            raise ValueError(f"a decoding step reads exactly k = {profile.k} shards, not {len(self.sources)}")

    def _validate_filter(self, profile: Profile) -> None:
        for shard, digit in self.roots:
            if shard not in range(profile.n) or digit not in range(profile.slices):
                raise ValueError(
                    f"a root is point {digit!r} of shard {shard!r}, and the code has no such point"
                )
            if shard in self.rebuilds:
                raise ValueError(f"shard {shard} is both dropped by the filter and rebuilt")
        if (degree := len(self.roots) + len(self.words) - 1) >= profile.nodes_per_rack:
            raise ValueError(f"a filter's degree must be below {profile.nodes_per_rack}, not {degree}")

    def _validate_words(self, profile: Profile) -> None:
        if len(self.words) != (unread := self.unknowns(profile, self.host)):
            raise ValueError(
                f"the step needs {unread} words, one for each unread host shard, not {len(self.words)}"
            )
        others = set(range(profile.racks)) - {self.host}
        whole = whole_words(profile, [word.sliced for word in self.words])
        for index, word in enumerate(self.words):
            needed = helpers_needed(profile, len(self.roots) + index, word.sliced)
            if not len(word.helpers) == len(others.intersection(word.helpers)) == needed:
                raise ValueError(
                    f"word {index} needs {needed} distinct racks besides the host, not {word.helpers}"
                )
            for rack in word.helpers:
                if self.unknowns(profile, rack, word.sliced) > (index if word.sliced else min(index, whole)):
                    raise ValueError(f"rack {rack} reads too few of its shards to send word {index}")
        rebuilt = sorted(others.intersection(map(profile.rack_of, self.rebuilds)))
        for rack in rebuilt:
            if (unread := self.unknowns(profile, rack)) > whole:
                raise ValueError(f"rack {rack} needs the first {unread} words whole, and {whole} are")
        if idle := set(map(profile.rack_of, self.sources)) - {self.host, *rebuilt, *self.helpers(profile)}:
            raise ValueError(f"rack {min(idle)} has sources, but neither helps nor is rebuilt")

    def _words_of(self, rack: int) -> list[Word]:
        return [word for word in self.words if rack in word.helpers]

    @cached_property
    def _sources(self) -> frozenset[int]:
        return frozenset(self.sources)


def helpers_needed(profile: Profile, degree: int, sliced: bool) -> int:
    """d̄ racks for slices or k̄ for whole words, and one more for a filter of degree u − v or more."""
    return profile.racks - profile.word_checks(degree) + (profile.slices - 1 if sliced else 0)


def whole_words(profile: Profile, sliced: Sequence[bool]) -> int:
    """How many words, from the first on, tell the host all of every rack's word, and not just its slice."""
    return sliced.index(True) if profile.slices > 1 and True in sliced else len(sliced)


def sent_digits(profile: Profile, host: int, rack: int, sliced: bool) -> range:
    """The values of a rack's own digit in the layers that it sends, and so its points that matter."""
    in_group = rack // profile.group_width == host // profile.group_width
    digit = slice_digit(profile, host, rack) if sliced and in_group else None
    return range(profile.slices) if digit is None else range(digit, digit + 1)


def slice_digit(profile: Profile, host: int, helper: int) -> int | None:
    """The value of the host's digit in the layers that a helper sends; None if it sums over that digit."""
    width = profile.group_width
    if host % width < profile.slices:
        return host % width
    return helper % width if helper // width == host // width else None


@lru_cache(1024)
def slice_layers(profile: Profile, host: int, helper: int) -> tuple[tuple[int, ...], ...]:
    """The selection matrix R: for each row of a helper's slice, the layers that are summed into it."""
    stride, digit = profile.digit_stride(host), slice_digit(profile, host, helper)
    digits = range(profile.slices) if digit is None else [digit]
    return tuple(
        tuple(layer + value * stride for value in digits)
        for layer in range(profile.subpacketization)
        if layer // stride % profile.slices == 0
    )
