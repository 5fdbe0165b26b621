"""Keeps an order that was held up from undoing a later one. Pure.

Whoever orders a shard written or deleted first takes a ticket from the node, and only then consults the
catalog. So if the opposite has happened to that shard since the ticket, the catalog has changed its mind.
Nothing here has to outlast the process: a restart makes every ticket stale.
"""

from collections import OrderedDict

from rackmsr_proto.v1.peer_pb2 import Ticket

# An order to delete has a fresh ticket. That of a write may be minutes old.
_CLAIMS_REMEMBERED = 4096
_DELETIONS_REMEMBERED = 30_000


class _Recent:
    """When each name was last noted, as a count of changes."""

    def __init__(self, most: int) -> None:
        self.moments: OrderedDict[str, int] = OrderedDict()
        # A name that is not remembered may have been noted as late as this.
        self.forgotten = 0
        self._most = most

    def note(self, name: str, moment: int) -> None:
        self.moments[name] = moment
        self.moments.move_to_end(name)
        if len(self.moments) > self._most:
            self.forgotten = max(self.forgotten, self.moments.popitem(last=False)[1])

    def latest(self, name: str) -> int:
        return max(self.moments.get(name, 0), self.forgotten)


class Fence:
    """The caller keeps its calls apart, and makes each check one step with the change that it allows."""

    def __init__(self, life: int) -> None:
        self._life = life
        self._changes = 0
        self._claims = _Recent(_CLAIMS_REMEMBERED)
        self._deletions = _Recent(_DELETIONS_REMEMBERED)

    def ticket(self) -> Ticket:
        return Ticket(life=self._life, changes=self._changes)

    def claim(self, name: str | None = None) -> None:
        """Somebody may now count on this shard, or on all: it was written, or reported to be there."""
        self._changes += 1
        if name:
            self._claims.note(name, self._changes)
        else:
            self._claims.forgotten = self._changes

    def delete(self, name: str, ticket: Ticket) -> bool:
        """Whether the shard may go. If so, writes that were ordered before now are stale."""
        if ticket.life != self._life or self._claims.latest(name) > ticket.changes:
            return False
        self._changes += 1
        self._deletions.note(name, self._changes)
        return True

    def may_begin(self, name: str, ticket: Ticket) -> bool:
        return ticket.life == self._life and self._deletions.latest(name) <= ticket.changes

    def may_finish(self, name: str, ticket: Ticket) -> bool:
        """A slow write is not held to account for all the other deletions since it began."""
        return self._deletions.moments.get(name, 0) <= ticket.changes
