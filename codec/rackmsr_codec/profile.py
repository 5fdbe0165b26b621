"""The parameters of a code, the quantities that follow from them, and which ones are supported."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

from rackmsr_codec.errors import ProfileError

FAMILIES = ("optimal-access", "compact")

# The sizes of the multiplicative and additive subgroups of GF(2^8) that leave room for two racks.
RACK_SIZES = (1, 2, 3, 4, 5, 8, 15, 16, 17, 32, 51, 64, 85)
MAX_POINTS = 255
MAX_SUBPACKETIZATION = 256
# Every subset of a group must give an invertible matrix. Each does so about 255 times in 256, so
# beyond these two limits a search in GF(2^8) almost never ends.
MAX_SLICES = 4
MAX_GROUP_NODES = 12

_SUGGESTIONS = 2


@dataclass(frozen=True, init=False)
class Profile:
    """The shape of a code. Shard `rack · nodes_per_rack + g` is on node g of that rack.

    The first k shards hold data. `helpers` racks take part in a repair, by default all the others.
    Raises ProfileError, naming the rule and the nearest profiles that keep it, for a shape that is
    impossible or not supported.
    """

    racks: int
    nodes_per_rack: int
    k: int
    helpers: int
    family: str

    def __init__(
        self,
        racks: int = 6,
        nodes_per_rack: int = 3,
        k: int = 12,
        helpers: int | None = None,
        family: str = "optimal-access",
    ) -> None:
        for name, value in (
            ("racks", racks),
            ("nodes_per_rack", nodes_per_rack),
            ("k", k),
            ("helpers", helpers),
        ):
            if type(value) is not int and (name, value) != ("helpers", None):
                raise ProfileError(f"{name} must be a whole number, not {value!r}")
        shape = _Shape(racks, nodes_per_rack, k, racks - 1 if helpers is None else helpers, family)
        if rule := _broken_rule(shape):
            nearest = "; or ".join(other.flags() for other in islice(_nearest(shape), _SUGGESTIONS))
            raise ProfileError(f"{rule}.\nNearest that work: {nearest}")
        for name, field in shape._asdict().items():
            object.__setattr__(self, name, field)

    @property
    def n(self) -> int:
        """Shards in a stripe."""
        return self.racks * self.nodes_per_rack

    @property
    def r(self) -> int:
        """Parity shards in a stripe, and so the losses it survives."""
        return self.n - self.k

    @property
    def data_racks(self) -> int:
        """k̄: the racks that hold nothing but data."""
        return self.k // self.nodes_per_rack

    @property
    def slices(self) -> int:
        """s̄: a helper sends 1/s̄ of a shard for each lost shard."""
        return self.helpers - self.data_racks + 1

    @property
    def group_width(self) -> int:
        """Racks in a group; the last group may have fewer."""
        return _group_width(self.slices, self.family)

    @property
    def groups(self) -> int:
        return -(-self.racks // self.group_width)

    @property
    def subpacketization(self) -> int:
        """l: the sub-chunks in a shard, one in each layer."""
        return int(self.slices**self.groups)

    @property
    def flags(self) -> str:
        """This profile as command-line flags."""
        return _Shape(self.racks, self.nodes_per_rack, self.k, self.helpers, self.family).flags()

    def rack_of(self, shard: int) -> int:
        return shard // self.nodes_per_rack

    def shards_of(self, rack: int) -> range:
        return range(rack * self.nodes_per_rack, (rack + 1) * self.nodes_per_rack)

    def digit_stride(self, rack: int) -> int:
        """The place value, in a layer's number, of the digit that belongs to the rack's group."""
        return int(self.slices ** (rack // self.group_width))

    def word_checks(self, word: int) -> int:
        """The parity checks that rack word w obeys: n̄ − k̄ if w < u − v, else one fewer."""
        return len(range(word, self.r, self.nodes_per_rack))

    def check_shards(self, name: str, shards: tuple[int, ...]) -> None:
        """Raise ValueError unless the argument called `name` lists distinct shards of this profile."""
        count = self.n
        for shard in shards:
            if not hasattr(shard, "__index__") or shard not in range(count):
                raise ValueError(f"{name} holds {shard!r}, but shards are numbered 0 to {count - 1}")
        if len(set(shards)) < len(shards):
            raise ValueError(f"{name} names a shard twice: {shards}")


class _Shape(NamedTuple):
    """A profile's fields, unchecked."""

    racks: int
    nodes_per_rack: int
    k: int
    helpers: int
    family: str

    def flags(self) -> str:
        return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in self._asdict().items())


def _group_width(slices: int, family: str) -> int:
    return slices + 1 if family == "compact" else slices


def _broken_rule(shape: _Shape) -> str | None:
    racks, size, k, helpers, family = shape
    if family not in FAMILIES:
        return f"family must be {' or '.join(FAMILIES)}, not {family!r}"
    if racks < 2:
        return f"a code needs at least 2 racks, not {racks}"
    if size not in RACK_SIZES:
        return f"nodes per rack must be a power of two or divide 255 (1, 2, 3, 4, 5, 8, 15, …), not {size}"
    n = racks * size
    if not size <= k <= n - size:
        return f"data and parity must each fill a rack, so k must be from {size} to {n - size}, not {k}"
    if not k // size <= helpers < racks:
        return (
            f"helpers must be from {k // size} (the racks of data) to {racks - 1} (all others), not {helpers}"
        )
    slices = helpers - k // size + 1
    width = _group_width(slices, family)
    if slices > MAX_SLICES:
        return f"{helpers} helpers would cut a shard into {slices} slices, and the limit is {MAX_SLICES}"
    if n * slices > MAX_POINTS:
        return f"shards × slices = {n} × {slices} is more than the {MAX_POINTS} points that GF(2^8) offers"
    if slices > 1 and width * size > MAX_GROUP_NODES:
        return f"a group of {width} racks would have {width * size} nodes, and the limit is {MAX_GROUP_NODES}"
    if (layers := slices ** -(-racks // width)) > MAX_SUBPACKETIZATION:
        return f"a shard would have {layers} sub-chunks, and the limit is {MAX_SUBPACKETIZATION}"
    return None


def _nearest(wanted: _Shape) -> Iterator[_Shape]:
    """Supported shapes, nearest first. Hardware is the hardest thing to change, then the overhead."""
    sizes = sorted(RACK_SIZES, key=lambda size: abs(size - wanted.nodes_per_rack))[:2]
    candidates = set()
    for size, family, slices, nudge in product(sizes, FAMILIES, range(1, MAX_SLICES + 1), (-1, 0, 1)):
        racks = min(max(wanted.racks, 2), MAX_POINTS // size)
        same_overhead = wanted.k * racks * size // max(wanted.racks * wanted.nodes_per_rack, 1)
        k = min(max(same_overhead + nudge * size, size), (racks - 1) * size)
        candidates.add(_Shape(racks, size, k, k // size + slices - 1, family))

    def distance(shape: _Shape) -> tuple[int, ...]:
        return (
            abs(shape.nodes_per_rack - wanted.nodes_per_rack),
            abs(shape.racks - wanted.racks),
            abs(
                shape.k * wanted.racks * wanted.nodes_per_rack - wanted.k * shape.racks * shape.nodes_per_rack
            ),
            abs(shape.helpers - wanted.helpers),
            shape.family != wanted.family,
            FAMILIES.index(shape.family),
        )

    offered = set()
    for shape in sorted(sorted(candidates), key=distance):
        numbers = shape._replace(family="")  # The same numbers in the other family are no real choice.
        if numbers not in offered and not _broken_rule(shape):
            offered.add(numbers)
            yield shape
