"""Finds the moves by words that are open to a host: the filter, which words go whole, and who shares them."""

from collections.abc import Iterable, Iterator

from rackmsr_codec.repair.damage import Damage, Move
from rackmsr_codec.repair.step import RACK_WORDS, Root, helpers_needed, sent_digits, whole_words

# A filter has fewer roots than a rack has nodes, and no code with slices has more than five of those.
# So this binds only Reed-Solomon with wide racks, whose search it keeps short.
_MAX_ROOTS = 4


def word_moves(damage: Damage, host: int) -> Iterator[Move]:
    """Three things are tried in every combination, and the rest follows from them.

    A host's shard that is away can be dropped by the filter, or solved for with one more word. More roots
    let more racks help, but may raise a word to the degree that needs one more helper. And words that could
    go by slices may go whole, so that other racks can share them.
    """
    profile, missing = damage.profile, len(damage.missing_in[host])
    for dropped in range(min(missing - len(damage.lost_in[host]), _MAX_ROOTS) + 1):
        words = missing - dropped
        # Without slices a whole word costs no more, so all are shared or none.
        to_share = range(0, words + 1 if len(damage.lost_in) > 1 else 1, 1 if profile.slices > 1 else words)
        most_roots = min(profile.nodes_per_rack - words, _MAX_ROOTS)
        for shared in to_share:
            for degree in range(dropped * profile.slices, most_roots + 1):
                attempt = _Filter(damage, host, degree)
                if move := attempt.move(words, shared):
                    yield move
                if not attempt.wanted_more:
                    break


class _Filter:
    """Spends a given number of roots, each time on the racks that need the fewest."""

    def __init__(self, damage: Damage, host: int, degree: int) -> None:
        self.wanted_more = False
        self._damage = damage
        self._host = host
        self._degree = degree
        self._roots: list[Root] = []
        # For slices and for whole words, the racks enlisted so far. They can send the later words too.
        self._enlisted = dict.fromkeys((True, False), damage.profile.racks - len(damage.missing_in))

    def move(self, words: int, shared: int) -> Move | None:
        """None if too few racks can help, or if roots or shared words go unused: fewer then do as well."""
        profile = self._damage.profile
        self._roots += self._wanted(self._host, words, sliced=False)
        sliced: list[bool] = []
        for word in range(words):
            if word >= shared and self._enlist(word, known_words=word, sliced=True):
                sliced.append(True)
            elif self._enlist(word, known_words=whole_words(profile, sliced), sliced=False):
                sliced.append(False)
            else:
                return None
        sharers = list(self._share(shared))
        if len(self._roots) < self._degree or (shared and not sharers):
            return None
        racks = [self._host, *sharers]
        rebuilds = tuple(shard for rack in sorted(racks) for shard in self._damage.lost_in[rack])
        return Move(self._host, rebuilds, RACK_WORDS, tuple(sliced), tuple(sorted(self._roots)))

    def _enlist(self, word: int, known_words: int, sliced: bool) -> bool:
        """Whether enough racks can send the word. If so, the roots that they need are taken."""
        profile, damaged = self._damage.profile, self._damage.missing_in
        needed = helpers_needed(profile, self._degree + word, sliced)
        if needed <= self._enlisted[sliced]:
            return True
        if needed >= profile.racks:
            return False
        short, racks = (
            needed - (profile.racks - len(damaged)),
            self._in_reach(damaged, known_words, self._degree),
        )
        if len(racks) < short:
            self.wanted_more |= len(self._in_reach(damaged, known_words, _MAX_ROOTS)) >= short
            return False
        offers = [self._wanted(rack, known_words, sliced) for rack in racks]
        # Of equal offers, those that leave the lost shards in the word, for their racks to share it.
        offers.sort(key=lambda roots: (len(roots), self._drops_lost(roots)))
        if not self._take([root for roots in offers[:short] for root in roots]):
            return False
        self._enlisted[sliced] = needed
        return True

    def _share(self, whole: int) -> Iterator[int]:
        """Every rack that so many whole words can rebuild. No later step could do so for less."""
        lost, dropped = self._damage.lost_in, {root.shard for root in self._roots}
        offers = {
            rack: self._wanted(rack, whole, sliced=False)
            for rack in self._in_reach(lost, whole, _MAX_ROOTS)
            if len(lost[rack]) <= whole and dropped.isdisjoint(lost[rack])
        }
        return (
            rack for rack in sorted(offers, key=lambda rack: len(offers[rack])) if self._take(offers[rack])
        )

    def _in_reach(self, racks: Iterable[int], unknowns: int, roots: int) -> list[int]:
        """Leaves out the host, and the racks that would need more roots even if each dropped a shard."""
        missing = self._damage.missing_in
        return [rack for rack in racks if len(missing[rack]) <= unknowns + roots and rack != self._host]

    def _wanted(self, rack: int, unknowns: int, sliced: bool) -> list[Root]:
        """The further roots that leave at most so many of the rack's missing shards in its word."""
        missing = self._damage.missing_in[rack]
        if len(missing) <= unknowns:
            return []
        dropped = missing[: len(missing) - unknowns]
        digits = sent_digits(self._damage.profile, self._host, rack, sliced)
        return [
            Root(shard, digit) for shard in dropped for digit in digits if (shard, digit) not in self._roots
        ]

    def _drops_lost(self, roots: list[Root]) -> bool:
        return bool(roots) and roots[-1].shard in self._damage.lost

    def _take(self, roots: list[Root]) -> bool:
        if fits := len(self._roots) + len(roots) <= self._degree:
            self._roots += roots
        self.wanted_more |= not fits
        return fits
