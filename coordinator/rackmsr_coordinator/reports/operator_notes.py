"""Sentences for the operator: what repairs wait for, and what else needs a hand. Pure."""

from collections.abc import Iterator, Mapping

from rackmsr_codec import Profile
from rackmsr_coordinator.catalog.schema import Membership
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.members.topology import active_by_rack


def waiting(roster: Roster, profile: Profile, missing_by_node: Mapping[int, int]) -> Iterator[str]:
    """Why missing shards have nowhere to be rebuilt."""
    members = active_by_rack(roster.nodes.values())
    usable = {rack: sum(node.accepts(1) for node in nodes) for rack, nodes in members.items()}
    spare_rack = sum(count >= profile.nodes_per_rack for count in usable.values()) >= profile.racks
    for rack, nodes in sorted(members.items()):
        stuck = [node for node in nodes if missing_by_node.get(node.id) and not node.accepts(1)]
        if not stuck or usable[rack] >= profile.nodes_per_rack:
            continue
        if not any(node.up for node in nodes):
            if not spare_rack:
                count = _shards(sum(missing_by_node[node.id] for node in stuck))
                yield f"{rack} is down and there is no spare rack: {count} for it, or for `rackmsr rack add`"
            continue
        for node in stuck:
            yield (
                f"{node.name} is {'full' if node.up else 'down'} and {rack} has no spare node: "
                f"{_shards(missing_by_node[node.id])} for it, or for `rackmsr node add {rack}`"
            )
    if missing_by_node and not roster.trusted_relayers():
        yield "no relayer is up, and repairs wait for one"


def warnings(roster: Roster, orphan_segments: int, unfound_segments: int) -> Iterator[str]:
    if roster.catalog_state == "lost":
        yield "the catalog is lost, but the nodes hold data, which is kept. Run `rackmsr recover-catalog`"
    elif unknown := sum(node.unknown_shards for node in roster.serving()):
        yield (
            f"the nodes hold {unknown:,} shards that the catalog does not know: is it an old copy? "
            "They are kept. Run `rackmsr recover-catalog`"
        )
    elif ahead := [node.name for node in roster.serving() if node.unknown_records]:
        yield (
            f"the journal of {ahead[0]} holds records that the catalog does not know: is it an old copy? "
            "They are kept. Run `rackmsr recover-catalog`"
        )
    if unfound_segments:
        yield (
            f"{unfound_segments:,} segments of objects have not been found on any node. With more nodes up, "
            "run `rackmsr recover-catalog` again. It names the objects: delete those that are lost for good"
        )
    if orphan_segments:
        yield (
            f"{orphan_segments:,} segments belong to no whole object. With every node up, run "
            "`rackmsr recover-catalog` again, with --discard-orphans to delete what is still left"
        )
    yield from roster.distrusted().values()
    for node in roster.serving():
        if node.up and not node.report.free_bytes:
            yield f"the disk of {node.name} is full"
        if node.up and node.report.journal.failure:
            yield f"the journal of {node.name} cannot be used: {node.report.journal.failure}"
        if node.membership == Membership.DRAINING:
            yield f"{node.name} is being drained, and holds {node.report.shards:,} shards"


def _shards(count: int) -> str:
    return "1 shard waits" if count == 1 else f"{count:,} shards wait"
