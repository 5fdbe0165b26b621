"""Follows a coordinator's routes from door to door, and hands out no byte that it has not checked."""

import itertools
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

import grpc

from rackmsr._direct.doors import Doors
from rackmsr_proto import checksums, grants
from rackmsr_proto.errors import (
    DataLoss,
    RackmsrError,
    Unauthenticated,
    Unavailable,
    Unreachable,
    from_status,
)
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.v1.direct_pb2 import FetchRequest, Grant, Route

# For one message. With the coordinator's own patience, a node that has just frozen costs a get under 3 s.
_PATIENCE_SECONDS = 1.25
# After that, for so many other nodes to show that the way is open. They have had as long already.
_WITNESSES = 4
_WITNESS_SECONDS = 0.1
_RENEWAL_SECONDS = grants.LIFE_SECONDS / 2


class _Stripe(NamedTuple):
    leg: Route.Leg
    geometry: Geometry
    number: int
    # By shard, what is wanted of its piece.
    slices: dict[int, slice]


class _Stream:
    """One shard's pieces, from a stripe on."""

    def __init__(self, doors: Doors, stripe: _Stripe, shard: int) -> None:
        self.source = source = stripe.leg.sources[shard]
        if doors.is_shunned(source.address):
            raise Unavailable(f"{source.node} was out of reach a moment ago")
        terms = Grant.Terms.FromString(source.grant.terms)
        self._geometry = stripe.geometry
        self._stripes = range(stripe.number, terms.first_stripe + terms.stripe_count)
        self._table = b""
        self._rest = memoryview(b"")
        self._call = doors.dialer.fetch(source, FetchRequest(grant=source.grant, first_stripe=stripe.number))
        self.cancel = self._call.cancel

    @property
    def is_over(self) -> bool:
        return not self._stripes

    def take(self) -> memoryview:
        """The next piece."""
        if not self._rest:
            self._receive(_PATIENCE_SECONDS)
        stripe, layers = self._stripes[0], self._geometry.layers
        width, entries = self._geometry.width(stripe), layers * checksums.ENTRY_BYTES
        piece, rest = self._rest[: layers * width], self._rest[layers * width :]
        if checksums.table_entries(piece, width) != self._table[stripe * entries : (stripe + 1) * entries]:
            raise DataLoss(f"stripe {stripe} from {self.source.node} fails its checksum")
        # Even an empty view keeps its whole message alive.
        self._stripes, self._rest = self._stripes[1:], rest or memoryview(b"")
        return piece

    def answers(self) -> bool:
        """Spoils the stream."""
        try:
            self._receive(_WITNESS_SECONDS)
        except RackmsrError as error:
            return not isinstance(error, Unreachable)
        return True

    def _receive(self, patience_seconds: float) -> None:
        try:
            frame = self._call.take(patience_seconds)
        except grpc.RpcError as error:
            raise from_status(error, self.source.node) from None
        if frame is None:
            raise DataLoss(f"{self.source.node} sent fewer bytes than were asked for")
        if not self._table and checksums.digest(frame.fields.table) != self.source.digest:
            raise DataLoss(f"the checksums from {self.source.node} are not those from the put")
        self._table, self._rest = self._table or frame.fields.table, frame.data


class DirectRead:
    """The bytes `span` of an object. `renew` gives a new route, from a position on.

    Any RackmsrError from `pieces` means only that the rest has to come another way.
    """

    def __init__(
        self, doors: Doors, span: range, route: Route, asked_at: float, renew: Callable[[int], Route]
    ) -> None:
        self._doors = doors
        self._position, self._end = span.start, span.stop
        self._route, self._asked_at = route, asked_at
        self._ask = renew
        # By their segment's offset and their shard.
        self._streams: dict[tuple[int, int], _Stream] = {}
        self._is_cancelled = False
        # For whichever thread cancels first.
        self._owed: list[Callable[[], None]] = []

    def pieces(self) -> Generator[memoryview]:
        self._doors.enter()
        self._owed.append(self._doors.leave)
        try:
            while self._position < self._end:
                self._open_ahead()
                stripe = self._stripe()
                for shard, part in stripe.slices.items():
                    piece = self._take(stripe.leg.offset, shard)[part]
                    self._position += len(piece)
                    yield piece
        finally:
            self.cancel()
            self._streams.clear()

    def cancel(self) -> None:
        """From any thread."""
        self._is_cancelled = True
        for stream in list(self._streams.values()):
            stream.cancel()
        with suppress(IndexError):
            self._owed.pop()()

    def _renew(self) -> None:
        self._asked_at = self._doors.clock.monotonic()
        self._route = self._ask(self._position)

    def _keep_current(self) -> None:
        """Also when no grant is needed: that keeps the hold, and ends a read that is no longer allowed."""
        if self._is_cancelled:
            raise Unavailable("the read was cancelled")
        if self._doors.clock.monotonic() > self._asked_at + _RENEWAL_SECONDS:
            self._renew()

    def _stripes(self) -> Iterator[_Stripe]:
        """What the route has from the position on."""
        for leg in self._route.legs:
            if (start := max(leg.start, self._position - leg.offset)) < leg.end:
                geometry = Geometry.from_message(leg.geometry)
                for number in range(start // geometry.stripe_bytes, -(-leg.end // geometry.stripe_bytes)):
                    yield _Stripe(leg, geometry, number, geometry.slices(number, start, leg.end))

    def _stripe(self) -> _Stripe:
        if (stripe := next(self._stripes(), None)) is None:
            raise Unavailable("the next bytes have to be decoded")
        return stripe

    def _open_ahead(self) -> None:
        """The nodes of this stripe and of the next all work at once."""
        self._keep_current()
        ahead = list(itertools.islice(self._stripes(), 2))
        if len(ahead) < 2 and (not ahead or ahead[0].leg.offset + ahead[0].leg.end < self._end):
            self._renew()
        for stripe in itertools.islice(self._stripes(), 2):
            for shard in stripe.slices:
                if (place := (stripe.leg.offset, shard)) not in self._streams:
                    self._streams[place] = _Stream(self._doors, stripe, shard)

    def _take(self, offset: int, shard: int) -> memoryview:
        self._keep_current()
        place = offset, shard
        with suppress(Unauthenticated):
            return self._take_from(place)
        # Its grant has expired under a slow reader.
        if self._streams[place].source.grant == self._stripe().leg.sources[shard].grant:
            self._renew()
        self._streams[place].cancel()
        self._streams[place] = _Stream(self._doors, self._stripe(), shard)
        return self._take_from(place)

    def _take_from(self, place: tuple[int, int]) -> memoryview:
        stream = self._streams[place]
        try:
            piece = stream.take()
        except Unreachable:
            self._shun(stream.source.address)
            raise
        self._doors.has_answered = True
        if stream.is_over:
            self._streams.pop(place).cancel()
        return piece

    def _shun(self, address: str) -> None:
        """That door alone, unless others are just as silent."""
        others = [each for each in self._streams.values() if each.source.address != address]
        # Neighbours share a rack, and so their fate.
        witnesses = others[:: -(-len(others) // _WITNESSES) or 1]
        is_alone = any(each.answers() for each in witnesses) if witnesses else self._doors.has_answered
        if self._is_cancelled:
            return
        if is_alone:
            self._doors.shun(address)
        else:
            self._doors.shun_all()
