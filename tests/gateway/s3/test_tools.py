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
from tests.harness import SMALL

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
        self._keys = {"AWS_ACCESS_KEY_ID": gateway.access_key, "AWS_SECRET_ACCESS_KEY": gateway.secret_key}

    def upload(self, folder, bucket):
        self._run("mb", f"s3://{bucket}")
        assert self._run("sync", folder, f"s3://{bucket}").count("upload: ") == len(FILES)
        assert self._run("sync", folder, f"s3://{bucket}") == ""

    def download(self, bucket, folder):
        self._run("sync", f"s3://{bucket}", folder)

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

    def _sync(self, source, destination):
        assert "ERROR" not in run([*self._command, "sync", source, destination], self._remote)
        report = run([*self._command, "check", source, destination], self._remote)
        assert f"{len(FILES)} matching files" in report
        assert "could not be checked" not in report


CASES = [("http", Boto3), ("http", Rclone), ("https", Boto3), ("https", Aws)]
if FULL:
    CASES = [(scheme, kind) for scheme in ("http", "https") for kind in (Boto3, Aws, Rclone)]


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
