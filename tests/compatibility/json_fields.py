"""The fields that the real commands print with --json, on a tour through health, damage and loss."""

from tests.compatibility.folders import KEY, SHAPE

# Programs branch on these, so their words count as well as their type.
_WORDS = {"health", "state", "relayer_state", "membership", "catalog_state", "strategy"}
_TYPES = {type(None): "null", bool: "boolean", int: "integer", float: "number", str: "string", list: "list"}


def without_a_cluster(program):
    """As `tour`, for the commands that need none, or make their own."""
    return {
        "plan": program.json("plan"),
        "plan --max-overhead": program.json("plan", *SHAPE[:2], "--max-overhead=2"),
        "demo": program.json("demo", __file__, *SHAPE),
    }


def tour(program, scratch):
    """What each command prints, by a label that starts with its name. It ruins the cluster.

    `program` runs the local folder of `folders`. A step may be added, but one that a snapshot has stays.
    """
    printed = {}

    def ask(label, *arguments, status=0):
        printed[label] = program.json(*arguments, status=status)
        return printed[label]

    _objects(ask, scratch)
    _repairs(ask, program)
    return dict(sorted(printed.items()))


def _objects(ask, scratch):
    tree = scratch / "tree"
    tree.mkdir()
    (tree / "file").write_text("in a folder")
    (tree / "left-out").symlink_to(scratch)
    ask("put", "put", tree / "file", "file")
    ask("put -r", "put", "-r", tree, "tree", status=1)
    ask("ls", "ls")
    ask("stat", "stat", KEY)
    ask("key add", "key", "add", "reader", "--bucket=photos", "--read-only")
    ask("key ls", "key", "ls")


def _repairs(ask, program):
    healthy = ask("status", "status")
    remote = ["--coordinator", healthy["coordinators"][0]["address"]]
    remote += ["--token-file", program.folder / "secrets" / "client.token"]

    program.run("fault", "corrupt", "rack0-node0")
    ask("scrub", "scrub")
    ask("status --coordinator, degraded", "status", *remote)
    ask("repair --dry-run", "repair", "--dry-run")
    ask("repair", "repair")
    ask("traffic", "traffic")
    ask("pack", "pack")

    ask("node add", "node", "add", "rack0")
    ask("rebalance", "rebalance")
    ask("node replace", "node", "replace", "rack0-node0")
    ask("node drain", "node", "drain", "rack0-node0")
    ask("rack add", "rack", "add")
    ask("rack drain", "rack", "drain", "rack1")

    program.run("fault", "kill", "rack0-node1")
    ask("recover-catalog, a node down", "recover-catalog")
    program.run("fault", "kill", "rack2-node0")
    ask("scrub, nodes down", "scrub")
    ask("repair, nodes down", "repair", status=1)
    ask("status, nodes down", "status")


def describe(printed):
    """By label, then by a path such as `.nodes[].pid`: the types that were seen there."""
    return {label: dict(_fields("", [document])) for label, document in printed.items()}


def breaks(released, current):
    found = []
    for label, fields in released.items():
        for path, old in fields.items():
            new = current.get(label, {}).get(path)
            if new is None:
                found.append(f"{label}: {path} was removed")
            elif not set(new) <= {*old, *["integer"] * ("number" in old)}:
                found.append(f"{label}: {path} was {' or '.join(old)}, is {' or '.join(new)}")
    return found


def _fields(path, values, *, is_absent=False):
    is_word = path.rpartition(".")[2] in _WORDS
    kinds = {repr(value) if is_word else _TYPES.get(type(value), "object") for value in values}
    yield path or ".", sorted(kinds | ({"absent"} if is_absent else set()))
    if items := [item for value in values if isinstance(value, list) for item in value]:
        yield from _fields(f"{path}[]", items)
    objects = [value for value in values if isinstance(value, dict)]
    for name in sorted({name for each in objects for name in each}):
        present = [each[name] for each in objects if name in each]
        yield from _fields(f"{path}.{name}", present, is_absent=len(present) < len(objects))
