"""One step of a repair, and what follows from it for each rack: what it reads and how much it sends."""

from dataclasses import dataclass
from functools import lru_cache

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
    """The racks that send one rack sum, and whether each sends only a slice, 1/s̄ of it."""

    helpers: tuple[int, ...]
    sliced: bool


@dataclass(frozen=True)
class Step:
    """One host rack rebuilds some shards from one message of each helper rack.

    | Method | A helper's message |
    |---|---|
    | `rack-words` | for each word that names it, in rising w, its rack sum or a slice of that |
    | `aggregate` | its share of each rebuilt shard, or its source shards if those are no more |
    | `raw` | its source shards |

    The other methods assume a step that `validate` accepts.
    """

    host: int
    rebuilds: tuple[int, ...]
    """Those outside the host are forwarded to their racks."""
    sources: tuple[int, ...]
    """Every shard that is read, the host's own included."""
    method: str
    words: tuple[Word, ...] = ()

    def helpers(self, profile: Profile) -> tuple[int, ...]:
        """The racks that send a message, rising."""
        return tuple(sorted({profile.rack_of(shard) for shard in self.sources} - {self.host}))

    def sources_in(self, profile: Profile, rack: int) -> list[int]:
        """The shards that a rack reads, rising."""
        return [shard for shard in profile.shards_of(rack) if shard in self.sources]

    def reads(self, profile: Profile, rack: int) -> tuple[Read, ...]:
        """What the host or a helper reads from its own nodes, in rising order of shard."""
        layers = tuple(range(profile.subpacketization))
        if (
            self.method == RACK_WORDS
            and rack != self.host
            and all(word.sliced for word in self._words_of(rack))
        ):
            layers = tuple(sorted(layer for row in slice_layers(profile, self.host, rack) for layer in row))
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
        """The messages and the forwarded shards, for each stripe."""
        forwarded = sum(profile.rack_of(shard) != self.host for shard in self.rebuilds)
        messages = sum(self.message_rows(profile, rack) for rack in self.helpers(profile))
        return messages + forwarded * profile.subpacketization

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
            self._validate_words(profile)
        elif self.words:
            raise ValueError(f"only a {RACK_WORDS} step has words, and this one is {self.method}")
        elif len(self.sources) != profile.k:
            raise ValueError(f"a decoding step reads exactly k = {profile.k} shards, not {len(self.sources)}")

    def _validate_words(self, profile: Profile) -> None:
        if any(profile.rack_of(shard) != self.host for shard in self.rebuilds):
            raise ValueError(f"a {RACK_WORDS} step rebuilds only shards of its host, not {self.rebuilds}")
        unread = profile.nodes_per_rack - len(self.sources_in(profile, self.host))
        if len(self.words) != unread:
            raise ValueError(
                f"the step needs {unread} words, one for each unread host shard, not {len(self.words)}"
            )
        others = set(range(profile.racks)) - {self.host}
        for index, word in enumerate(self.words):
            needed = helpers_needed(profile, index, word.sliced)
            if not len(word.helpers) == len(others.intersection(word.helpers)) == needed:
                raise ValueError(
                    f"word {index} needs {needed} distinct racks besides the host, not {word.helpers}"
                )
        expected = {
            shard for word in self.words for rack in word.helpers for shard in profile.shards_of(rack)
        }
        if expected != set(self.sources).difference(profile.shards_of(self.host)):
            raise ValueError("the sources outside the host must be all the shards of the words' helpers")

    def _words_of(self, rack: int) -> list[Word]:
        return [word for word in self.words if rack in word.helpers]


def helpers_needed(profile: Profile, word: int, sliced: bool) -> int:
    """d̄ racks for slices or k̄ for whole sums, and one more for a word w ≥ u − v."""
    return profile.racks - profile.word_checks(word) + (profile.slices - 1 if sliced else 0)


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
