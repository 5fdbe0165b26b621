"""On a cluster that a release made and stopped, today's commands print every field that it printed."""

import copy
from types import SimpleNamespace

import grpc
import pytest

from rackmsr import Client
from tests.compatibility import command_line, folders
from tests.compatibility.json_fields import breaks, describe, tour, without_a_cluster
from tests.compatibility.program import Program
from tests.compatibility.releases import RELEASES, read
from tests.compatibility.rpcs import SERVICES

_CALL_SECONDS = 30


def secrets(folder):
    return {path.name: path.read_bytes() for path in (folder / "secrets").iterdir()}


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name)
def toured(request, tmp_path_factory):
    """The cluster, still running, with what it held at first and what the tour printed."""
    root = folders.unpack(request.param, tmp_path_factory.mktemp("release"))
    before = secrets(root / "local")
    program = Program(root / "local")
    printed = without_a_cluster(program)
    with program.running():
        with Client.open(program.folder) as client:
            kept = client.get(folders.KEY)
        yield SimpleNamespace(
            release=request.param,
            folder=program.folder,
            secrets=before,
            kept=kept,
            printed=printed | tour(program, root),
            released=read(request.param / "json-fields.json"),
        )


def test_a_stopped_folder_starts_with_its_data_and_secrets(toured):
    assert toured.kept == folders.CONTENTS.encode()
    assert toured.printed["status"]["health"] == "healthy"
    assert toured.secrets.items() <= secrets(toured.folder).items()


def test_a_release_loses_nothing(toured):
    assert breaks(toured.released, describe(toured.printed)) == []


def test_the_tour_has_every_command_that_prints_json(toured):
    for command, flags in command_line.describe().items():
        if "--json" in flags:
            assert command.removeprefix("rackmsr ") in {label.partition(",")[0] for label in toured.printed}


def test_the_coordinator_serves_every_released_rpc(toured):
    """A descriptor may name a method that nothing answers. The request here is one that cannot be parsed."""
    token = (toured.folder / "secrets" / "client.token").read_text().strip()
    services = read(toured.release / "rpcs.json")
    with grpc.insecure_channel(toured.printed["status"]["coordinators"][0]["address"]) as channel:

        def is_served(service, method):
            call = channel.stream_stream(f"/{service}/{method}")(
                iter([b"\xff"]), timeout=_CALL_SECONDS, metadata=[("authorization", f"Bearer {token}")]
            )
            assert call.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNAUTHENTICATED)
            return call.code() != grpc.StatusCode.UNIMPLEMENTED

        assert not is_served(SERVICES[0], "NoSuchMethod")
        assert [
            name for service in SERVICES for name in services[service] if not is_served(service, name)
        ] == []


@pytest.mark.parametrize(
    ("label", "edit", "complaint"),
    [
        ("stat", lambda found: found.pop("etag"), ".etag was removed"),
        ("stat", lambda found: found.update(size="21"), ".size was integer, is string"),
        ("stat", lambda found: found.update(size=21.0), ".size was integer, is number"),
        ("ls", lambda found: found[0].pop("key"), "[].key was string, is absent or string"),
        ("status", lambda found: found["s3"].pop("url"), ".s3.url was removed"),
        ("status", lambda found: found.update(health="ok"), ".health was 'healthy', is 'ok'"),
        (
            "status",
            lambda found: found["nodes"][0].update(pid=None),
            ".nodes[].pid was integer, is integer or",
        ),
        ("traffic", lambda found: found["flows"].clear(), ".flows[].source was removed"),
    ],
)
def test_a_planted_break_is_found(toured, label, edit, complaint):
    printed = copy.deepcopy(toured.printed)
    edit(printed[label])
    assert f"{label}: {complaint}" in "\n".join(breaks(toured.released, describe(printed)))


def test_an_addition_passes(toured):
    printed = copy.deepcopy(toured.printed) | {"new command": {}}
    printed["status"]["new"] = printed["status"]["nodes"][0]["new"] = [1]
    assert breaks(toured.released, describe(printed)) == []
