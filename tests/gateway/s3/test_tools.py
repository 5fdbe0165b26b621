"""Real clients round-trip a folder tree, with nothing set but the endpoint, the keys and the CA.

RACKMSR_TEST_FULL=1 runs each over HTTP and HTTPS, on the default profile, with a file of 300 MiB. Otherwise
only boto3 runs over both, the cluster is small, and the file is just large enough to go in parts.
"""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.gateway.support import MIB, Gateway, program
from tests.harness import SMALL, wait_until
from tests.support import require

FULL = os.environ.get("RACKMSR_TEST_FULL") == "1"
LARGE_BYTES = 300 * MIB if FULL else 17 * MIB
TOOL_SECONDS = 240
FILES = {
    "empty": 0,
    "deep/er/and empty": 0,
    "with space/a+b=c&d.txt": 10,
    "100%/%2F %25.bin": 70_000,
    "日本語/Ünïcödé ключ 🙂.txt": MIB + 1,
    "it's <odd>; #1?.txt": 5,
    "large.bin": LARGE_BYTES,
}


class Boto3:
    def __init__(self, gateway):
        self._s3 = gateway.s3

    def upload(self, folder, bucket):
        self._s3.create_bucket(Bucket=bucket)
        for name in FILES:
            self._s3.upload_file(folder / name, bucket, name)

    def download(self, bucket, folder):
        for entry in self._s3.list_objects_v2(Bucket=bucket)["Contents"]:
            (folder / entry["Key"]).parent.mkdir(parents=True, exist_ok=True)
            self._s3.download_file(bucket, entry["Key"], folder / entry["Key"])


class Aws:
    def __init__(self, gateway):
        self._command = [program("aws", "PyPI's or Debian's awscli"), "--endpoint-url", gateway.url]
        self._command += ["--ca-bundle", gateway.ca_file] if gateway.ca_file else []
        self._keys = variables(gateway)

    def upload(self, folder, bucket):
        self._run("mb", f"s3://{bucket}")
        assert self._run("sync", folder, f"s3://{bucket}").count("upload: ") == len(FILES)
        assert self._run("sync", folder, f"s3://{bucket}") == ""

    def download(self, bucket, folder):
        self._run("sync", f"s3://{bucket}", folder)

    def copy(self, source, destination):
        self._run("cp", f"s3://{source}", f"s3://{destination}")

    def _run(self, *arguments):
        return run([*self._command, "s3", *arguments], self._keys)


class Rclone:
    def __init__(self, gateway):
        self._command = [program("rclone", "Debian's rclone"), "--config", os.devnull]
        self._command += ["--ca-cert", gateway.ca_file] if gateway.ca_file else []
        self._remote = {
            "RCLONE_S3_PROVIDER": "Other",
            "RCLONE_S3_ENDPOINT": gateway.url,
            "RCLONE_S3_ACCESS_KEY_ID": gateway.access_key,
            "RCLONE_S3_SECRET_ACCESS_KEY": gateway.secret_key,
        }

    def upload(self, folder, bucket):
        self._sync(folder, f":s3:{bucket}")

    def download(self, bucket, folder):
        self._sync(f":s3:{bucket}", folder)

    def purge(self, bucket):
        assert run([*self._command, "purge", f":s3:{bucket}"], self._remote) == ""

    def _sync(self, source, destination):
        assert "ERROR" not in run([*self._command, "sync", source, destination], self._remote)
        report = run([*self._command, "check", source, destination], self._remote)
        assert f"{len(FILES)} matching files" in report
        assert "could not be checked" not in report


CASES = [("http", Boto3), ("http", Rclone), ("https", Boto3), ("https", Aws)]
if FULL:
    CASES = [(scheme, kind) for scheme in ("http", "https") for kind in (Boto3, Aws, Rclone)]


over_http = pytest.mark.parametrize("gateway", ["http"], indirect=True, scope="module")


def variables(gateway):
    return {"AWS_ACCESS_KEY_ID": gateway.access_key, "AWS_SECRET_ACCESS_KEY": gateway.secret_key}


def run(command, environment):
    result = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=TOOL_SECONDS
    )
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr


def digests(folder: Path):
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            found[str(path.relative_to(folder))] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tree")
    for name, size in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(os.urandom(size))
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def gateway(request, start_module_cluster):
    cluster = start_module_cluster(**({} if FULL else SMALL), gateway=True, tls=request.param == "https")
    yield Gateway(cluster)
    cluster.down()


@pytest.mark.timeout(4 * TOOL_SECONDS)
@pytest.mark.parametrize(("gateway", "kind"), CASES, indirect=["gateway"], scope="module")
def test_a_tree_round_trips_healthy_and_with_a_rack_down(gateway, tree, tmp_path, kind):
    tool, name, expected = kind(gateway), kind.__name__.lower(), digests(tree)

    def fetched(bucket):
        tool.download(bucket, tmp_path / "copy")
        found = digests(tmp_path / "copy")
        shutil.rmtree(tmp_path / "copy")
        return found

    tool.upload(tree, f"{name}-healthy")
    assert gateway.keys(f"{name}-healthy") == sorted(FILES)
    assert fetched(f"{name}-healthy") == expected
    gateway.cluster.fault("kill", "rack1")
    try:
        assert gateway.store.status().health == "degraded"
        assert fetched(f"{name}-healthy") == expected
        tool.upload(tree, f"{name}-degraded")
        assert fetched(f"{name}-degraded") == expected
    finally:
        gateway.cluster.fault("restore", "rack1")


@over_http
def test_aws_copies_a_large_object_and_rclone_purges_its_versioned_bucket(gateway, s3, bucket):
    data = os.urandom(9 * MIB)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for key in ("large", "copy"):
        gateway.store.put(f"{bucket}/{key}", data if key == "large" else b"an old version")
    Aws(gateway).copy(f"{bucket}/large", f"{bucket}/copy")
    assert gateway.store.get(f"{bucket}/copy") == data
    s3.delete_object(Bucket=bucket, Key="large")
    Rclone(gateway).purge(bucket)
    assert gateway.signed("HEAD", f"/{bucket}").status == 404


@over_http
def test_s5cmd_at_its_default_parallelism_is_never_told_to_slow_down(gateway, bucket, tmp_path):
    command = [program("s5cmd", "conda-forge's s5cmd"), "--endpoint-url", gateway.url]
    (tmp_path / "files").mkdir()
    for number in range(300):
        (tmp_path / "files" / str(number)).write_bytes(os.urandom(100))
    for arguments in (
        ["cp", f"{tmp_path}/files/", f"s3://{bucket}/"],
        ["cp", f"s3://{bucket}/*", f"{tmp_path}/copy/"],
        ["rm", f"s3://{bucket}/*"],
    ):
        assert "ERROR" not in run([*command, *arguments], variables(gateway))
    assert (digests(tmp_path / "copy"), gateway.keys(bucket)) == (digests(tmp_path / "files"), [])
    assert "SlowDown" not in gateway.cluster.log("gateway")


@over_http
def test_restic_restores_a_backup(gateway, tree, tmp_path):
    command = [program("restic", "Debian's restic"), "--repo", f"s3:{gateway.url}/restic", "--no-cache"]
    environment = variables(gateway) | {"RESTIC_PASSWORD": "test"}
    for arguments in (["init"], ["backup", tree], ["restore", "latest", "--target", tmp_path]):
        assert "error" not in run([*command, *arguments], environment).lower()
    assert digests(tmp_path / tree.relative_to("/")) == digests(tree)


@over_http
def test_a_bucket_mounted_with_s3fs(gateway, bucket, tmp_path):
    command = [program("s3fs", "Debian's s3fs"), "-f", bucket, mount := tmp_path / "mount"]
    command += ["-o", f"url={gateway.url}", "-o", "use_path_request_style"]
    require(os.access("/dev/fuse", os.W_OK), "permission to mount with FUSE")
    # Older versions read only the second spelling.
    keys = variables(gateway) | {
        "AWSACCESSKEYID": gateway.access_key,
        "AWSSECRETACCESSKEY": gateway.secret_key,
    }
    mount.mkdir()
    (tree := tmp_path / "tree").mkdir()
    (tree / "a file").write_bytes(data := os.urandom(MIB))
    os.utime(tree / "a file", (10**9, 10**9))
    with subprocess.Popen(command, env=os.environ | keys, stdout=subprocess.DEVNULL) as s3fs:
        try:
            wait_until(lambda: mount.is_mount() or s3fs.poll() is not None)
            assert run(["cp", "-rp", tree, mount / "first"], {}) == ""
            assert run(["mv", mount / "first", mount / "second"], {}) == ""
            moved = mount / "second/a file"
            assert (moved.read_bytes(), moved.stat().st_mtime) == (data, 10**9)
            assert gateway.store.get(f"{bucket}/second/a file") == data
            assert run(["rm", "-r", mount / "second"], {}) == ""
        finally:
            s3fs.terminate()
    assert gateway.keys(bucket) == []
