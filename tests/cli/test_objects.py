"""put, get, ls, stat and rm."""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from rackmsr import Client, InvalidArgument, Unreachable
from rackmsr._transport import Coordinator
from rackmsr_cli.files import put_tree, upload
from tests.harness import COMMAND, TINY, rackmsr, refusal
from tests.support import MIB, content


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**TINY)


def tree(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_a_file_goes_in_and_comes_out(cluster, tmp_path):
    data = os.urandom(3_000_001)
    (tmp_path / "in").write_bytes(data)
    assert cluster.cli("put", tmp_path / "in", "a/b").stdout == "Stored a/b, 2.9 MiB\n"
    cluster.cli("get", "a/b", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data
    assert cluster.cli("get", "a/b", "-", "--offset=5", "--length=70000", text=False).stdout == data[5:70005]
    described = cluster.json("stat", "a/b")
    assert (described["key"], described["size"], described["missing_shards"]) == ("a/b", len(data), 0)
    assert [(entry["key"], entry["size"]) for entry in cluster.json("ls", "a/")] == [("a/b", len(data))]
    cluster.cli("rm", "a/b")
    assert cluster.json("ls", "a/") == []


def test_standard_input(cluster):
    data = os.urandom(2_500_000)
    cluster.cli("put", "-", "piped", input=data)
    assert cluster.client.get("piped") == data


def rewrite(path):
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))


def rewrite_and_put_the_time_back(path):
    before = path.stat()
    rewrite(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def grow(path):
    os.truncate(path, path.stat().st_size + 1)


def truncate(path):
    os.truncate(path, 5)


def replace(path):
    path.with_name("other").write_bytes(b"other")
    path.with_name("other").replace(path)


def upload_during(client, path, change):
    """The change comes after the first read."""
    changes = [change]
    with path.open("rb") as file:
        upload(client, file, "changing", lambda _: changes and changes.pop()(path))


@pytest.mark.parametrize("size", [100, 5 * MIB])
@pytest.mark.parametrize("change", [rewrite, rewrite_and_put_the_time_back, grow, truncate])
def test_a_file_that_changes_is_refused_by_name(cluster, tmp_path, size, change):
    cluster.client.put("changing", b"old")
    (tmp_path / "in").write_bytes(content(size))
    with pytest.raises(InvalidArgument, match=f"{tmp_path}/in' changed while"):
        upload_during(cluster.client, tmp_path / "in", change)
    assert cluster.client.get("changing") == b"old"


@pytest.mark.parametrize("change", [replace, lambda p: p.chmod(0o400), lambda p: p.rename(f"{p}2")])
def test_a_file_whose_bytes_stay_is_stored(cluster, tmp_path, change):
    (tmp_path / "in").write_bytes(content(3 * MIB))
    upload_during(cluster.client, tmp_path / "in", change)
    assert cluster.client.get("changing") == content(3 * MIB)


def test_files_that_only_seem_to_change_are_stored(cluster, tmp_path):
    (tmp_path / "in.gz").write_bytes(gzip.compress(b"unpacked"))
    with (
        gzip.open(tmp_path / "in.gz") as packed,
        Path("/proc/self/io").open("rb") as counters,
        tempfile.TemporaryFile() as unflushed,
    ):
        unflushed.write(b"skip, keep")
        unflushed.seek(6)
        cluster.client.put_many({"packed": packed, "counters": counters, "unflushed": unflushed})
    assert (cluster.client.get("packed"), cluster.client.get("unflushed")) == (b"unpacked", b"keep")
    assert cluster.client.get("counters").startswith(b"rchar")


@pytest.mark.parametrize(("answer_lost", "error"), [(False, InvalidArgument), (True, Unreachable)])
def test_a_file_that_changes_between_tries(cluster, tmp_path, monkeypatch, answer_lost, error):
    def first_try(coordinator, method, messages):
        monkeypatch.undo()
        if answer_lost:
            coordinator.call(method, messages)
        rewrite(tmp_path / "in")
        raise Unreachable("cut off")

    cluster.client.put("retried", b"old")
    (tmp_path / "in").write_bytes(content(3 * MIB))
    monkeypatch.setattr(Coordinator, "call", first_try)
    with Client.open(cluster.dir) as store, (tmp_path / "in").open("rb") as file:
        try:
            store.put("retried", file)
        except error as raised:
            assert "changed while" in str(raised)
        else:
            assert answer_lost  # The coordinator knew the first try's verdict before the second had ended.
    assert cluster.client.get("retried") == (content(3 * MIB) if answer_lost else b"old")


def test_put_r_leaves_out_files_that_change(cluster, tmp_path, monkeypatch):
    def changing_first(descriptor):
        if (path := Path(f"/proc/self/fd/{descriptor}").resolve()).name in ("small", "large"):
            grow(path)
        return fstat(descriptor)

    for name, size in {"small": 10, "large": 3 * MIB, "still": 10}.items():
        (tmp_path / name).write_bytes(content(size))
    cluster.client.put("busy/small", b"old")
    fstat = os.fstat
    monkeypatch.setattr(os, "fstat", changing_first)
    outcome = put_tree(cluster.client, tmp_path, "busy", lambda _: None)
    assert {Path(path).name for path, why in outcome.failures if "changed while" in why} == {"small", "large"}
    assert [(info.key, info.size) for info in cluster.client.list("busy/")] == [
        ("busy/small", 3),
        ("busy/still", 10),
    ]


def test_a_reader_that_leaves_early_is_no_error_to_print(cluster):
    cluster.client.put("long", bytes(4 << 20))
    command = [*COMMAND, "get", "--dir", cluster.dir, "long", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.read(1)
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_folder_goes_in_and_comes_out(cluster, tmp_path):
    files = {
        "empty": b"",
        "a b/c+d%2F": b"1",
        "a b/深い/ø": b"2",
        **{f"many/{n}": b"%d" % n for n in range(9)},
    }
    for name, data in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(data)
    cluster.client.put("tree-old/x", b"a neighbour, not a member")
    cluster.cli("put", "-r", tmp_path / "in", "tree")
    cluster.cli("get", "-r", "tree", tmp_path / "out")
    assert tree(tmp_path / "out") == files
    assert cluster.cli("rm", "-r", "tree").stdout == "Deleted 12 objects\n"
    assert [info.key for info in cluster.client.list("tree")] == ["tree-old/x"]


def test_put_r_names_what_it_leaves_out(cluster, tmp_path):
    (tmp_path / "good").write_text("x")
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / os.fsdecode(b"latin-\xe9")).write_text("y")
    os.mkfifo(tmp_path / "pipe")
    result = cluster.cli("put", "-r", tmp_path, "mixed", check=False)
    assert result.returncode == 1 and "left out 3" in result.stdout
    assert all(word in result.stderr for word in ("loop", "pipe", "not valid UTF-8"))
    assert [info.key for info in cluster.client.list("mixed")] == ["mixed/good"]


def test_get_r_writes_only_inside_its_target(cluster, tmp_path):
    target, outside = tmp_path / "deep" / "target", tmp_path / "outside"
    target.mkdir(parents=True)
    outside.mkdir()
    (outside / "file").write_bytes(b"mine")
    (target / "folder-link").symlink_to(outside)
    (target / "file-link").symlink_to(outside / "file")
    unsafe = [
        "../up",
        "a/../../up",
        f"{outside}/absolute",
        "a//b",
        "..",
        "folder-link/x",
        "file-link",
        "n" * 300,
    ]
    for name in [*unsafe, "fine"]:
        cluster.client.put(f"odd/{name}", b"theirs")
    cluster.client.put("odd/marker/", b"")
    result = cluster.cli("get", "-r", "odd", target, check=False)
    assert result.returncode == 1 and len(result.stderr.splitlines()) == len(unsafe)
    assert tree(tmp_path) == {
        "deep/target/fine": b"theirs",
        "deep/target/file-link": b"mine",
        "outside/file": b"mine",
    }
    assert (target / "marker").is_dir()


def test_keys_print_as_text(cluster):
    keys = ["shown/\x1b[2J\x9b\nfake line", "shown/[bold]x[/] :smile:", "shown/\u202eexe.txt", "shown/日本語"]
    for key in keys:
        cluster.client.put(key, b"", content_type="\x1b[31m")
    listing = cluster.cli("ls", "shown/").stdout.splitlines()
    assert len(listing) == len(keys) and all(line.isprintable() for line in listing)
    assert listing[1].endswith("  shown/[bold]x[/] :smile:") and listing[3].endswith("  shown/日本語")
    said = cluster.cli("stat", keys[0]).stdout + refusal(cluster.cli("stat", keys[0] + "?", check=False))
    assert said.replace("\n", "").isprintable()
    assert [entry["key"] for entry in cluster.json("ls", "shown/")] == keys


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["put", "absent", "k"], 1, "absent: No such file"),
        (["put", ".", "k"], 1, "put -r"),
        (["get", "absent", "out"], 1, "'absent'"),
        (["get", "-r", "absent", "out"], 1, "no key starts with 'absent/'"),
        (["rm", "k" * 1025], 1, "the limit is 1,024"),
        (["rm", "-r", ""], 2, "every object"),
        (["get", "k", "out", "--offset=-1"], 2, "--offset"),
        (["put", "only-one"], 2, "KEY"),
        (["sl"], 2, "No such command"),
        (["ls", "--dir", "nowhere"], 1, "no cluster in nowhere"),
        (["down", "--dir", "nowhere"], 1, "no cluster in"),
        (["up", "--dir", "new", "--k", "17"], 1, "Nearest that work"),
        (["demo", "absent"], 1, "absent: No such file"),
    ],
)
def test_a_mistake_gets_a_plain_answer_and_leaves_no_file(cluster, tmp_path, arguments, status, said):
    result = cluster.cli(*arguments, check=False, cwd=tmp_path)
    assert said in refusal(result, status)
    assert not result.stdout and not list(tmp_path.iterdir())


def test_a_client_elsewhere(cluster, tmp_path):
    cluster.client.put("far", b"away")
    remote, token = ("--coordinator", cluster.address("coordinator0")), cluster.dir / "secrets/client.token"
    assert rackmsr(*remote, "--token-file", token, "get", "far", "-").stdout == "away"
    assert rackmsr("get", "far", "-", *remote, env={"RACKMSR_TOKEN": token.read_text()}).stdout == "away"
    assert "credential" in refusal(rackmsr("ls", *remote, env={"RACKMSR_TOKEN": "wrong"}, check=False))
    (tmp_path / ".rackmsr").symlink_to(cluster.dir)
    assert "--token-file" in refusal(rackmsr("ls", *remote, cwd=tmp_path, check=False))


@pytest.mark.parametrize(("command", "also"), [("ls", {"rich", "psutil"}), ("status", set())])
def test_everyday_commands_load_nothing_heavy(cluster, command, also):
    arguments = [sys.executable, "-X", "importtime", *COMMAND[1:], command, "--dir", cluster.dir]
    report = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in report.splitlines()}
    assert "grpc" in loaded
    assert not loaded & {"numpy", "pydantic", "docker", "sqlalchemy", "cryptography", "tomlkit", *also}
