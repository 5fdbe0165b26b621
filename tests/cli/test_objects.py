"""put, get, ls, stat and rm."""

import os
import subprocess
import sys

import pytest

from tests.harness import COMMAND, TINY, rackmsr, refusal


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
