"""What must hold once the faults have stopped: healthy, nothing spinning, and no file that nothing names."""

from collections import Counter

from tests.simulator.judge.violations import Kind

# Well past every delay and lease but the hour for which verdicts are remembered.
_SETTLE_SECONDS = 300
_LOOK_SECONDS = 10
_IDLE_SECONDS = 40
# All that an idle cluster may send: health checks, and a background scrub whose turn has come.
_IDLE_CALLS = {"Ping", "Verify", "FindMissing", "Inventory", "ReadJournal"}
_SHARDS = """
    SELECT nodes.name, lower(hex(segments.id)) || '.' || position, CAST(key AS TEXT), shards.state
    FROM shards JOIN segments ON serial = segment JOIN nodes ON nodes.id = node
    WHERE segments.state IN ('live', 'part', 'pack')
"""
_LEFTOVERS = {
    "entries WHERE NOT recorded": "entries are not recorded",
    "loose_files": "files are loose",
    "packs WHERE NOT in_use OR live_bytes = 0": "packs hold nothing",
    "packs WHERE live_bytes <> (SELECT sum(stored_bytes) FROM records WHERE holder = segment)": "miscounts",
    "marks WHERE backlog <> (SELECT coalesce(sum(weight), 0) FROM entries)": "count of the backlog is off",
}
_UNPACKED = {
    "entries": "entries are not packed",
    # Those of scoped keys, which start so, are kept for good.
    "records WHERE deleted AND hex(key) NOT LIKE '006B65792F%' AND key NOT IN (SELECT key FROM shadows)": (
        "deletions are kept for no reason"
    ),
}


def watch_deletions(run):
    """No node may be made to delete a file that the catalog counts on."""

    def on_remove(node, path):
        folder, _, name = path.partition("/")
        if folder == "shards" and name != "probe" and run.catalog_is_whole:
            segment_id, position = name.split(".")
            this = f"{_SHARDS} AND segments.id = ? AND position = ? AND nodes.name = ? AND shards.state = 0"
            for _, _, key, _ in run.cluster.catalog.query(
                this, bytes.fromhex(segment_id), int(position), node
            ):
                run.violate(Kind.LIVE_SHARD_DELETED, f"{node} deleted {name} of {key}", key)

    run.cluster.on_remove = on_remove


def check_status(run, status):
    """Before any scrub, which would find out by itself."""
    if status.health == "healthy":
        for node, name, key, _ in run.cluster.catalog.query(_SHARDS):
            if name not in run.cluster.hosts[node].disk.files("shards"):
                run.violate(Kind.FALSE_HEALTH, f"{node} lacks {name} of {key}", key)
                return


def await_rest(run, status, *, packed):
    """`status` asks the cluster, as an operator would. If `packed`, the journals must be empty too."""
    for _ in range(_SETTLE_SECONDS // _LOOK_SECONDS):
        if not (unrest := _unrest(run.cluster, status(), packed)):
            break
        run.scheduler.sleep(_LOOK_SECONDS)
    # Work may have been finishing during the first look.
    if unrest := unrest or (_spinning(run) and _spinning(run)):
        run.violate(*unrest)


def _unrest(cluster, status, packed):
    if status.health != "healthy" or status.notes or status.queued_segments:
        said = f"{status.health}, {status.missing_shards} shards missing, {status.queued_segments} queued"
        return Kind.NO_REST, "; ".join([said, *status.notes])
    unfinished = (
        "SELECT state, count(*) FROM segments WHERE state NOT IN ('live', 'pack', 'gone') GROUP BY state"
    )
    if left := cluster.catalog.query(unfinished):
        return Kind.NO_REST, ", ".join(f"{count} segments are still {state}" for state, count in left)
    for query, what in (_LEFTOVERS | (_UNPACKED if packed else {})).items():
        if count := cluster.catalog.query(f"SELECT count(*) FROM {query}")[0][0]:
            return Kind.NO_REST, f"{count} {what}"
    if packed and (held := [node.name for node in status.nodes if node.journal_bytes]):
        return Kind.NO_REST, f"the journal of {held[0]} is not empty"
    named = {(node, f"shards/{name}") for node, name, _, _ in cluster.catalog.query(_SHARDS)}
    found = {
        (host.name, f"{folder}/{name}")
        for host in cluster.having("node")
        for folder in ("shards", "incoming")
        for name in host.disk.files(folder)
    }
    if strays := sorted(found - named):
        return Kind.STRAY_FILE, f"{'/'.join(strays[0])}, and {len(strays) - 1} more"
    if absent := sorted(named - found):
        return Kind.FALSE_HEALTH, f"{'/'.join(absent[0])} is gone, and {len(absent) - 1} more"
    return None


def _spinning(run):
    calls, writes = Counter(run.cluster.network.calls), run.cluster.catalog.durable_writes
    run.scheduler.sleep(_IDLE_SECONDS)
    made = run.cluster.network.calls - calls
    scrubs = len(run.cluster.having("node")) * run.setup.coordinators * 3
    busy = {name: count for name, count in made.items() if name not in _IDLE_CALLS or count > scrubs}
    busy.pop("Ping", None)
    if written := run.cluster.catalog.durable_writes - writes:
        busy["catalog writes"] = written
    return (Kind.NO_REST, f"in {_IDLE_SECONDS} idle seconds: {busy}") if busy else None
