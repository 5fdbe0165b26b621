"""cluster.toml as people edit it, and flags as they change it. Nothing is started."""

import codecs
import shutil
import stat

import pytest

from rackmsr_deploy.config import builder, catalog_url, toml_file, units
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.lifecycle.launcher import Cluster
from rackmsr_deploy.processes import launch
from tests.deploy.hosts.unit import EXAMPLES
from tests.harness import SMALL


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path / "cluster")
    cluster.init(Options(**SMALL))
    return cluster


def edit(cluster, old, new):
    text = cluster.folder.config.read_text()
    assert old in text
    cluster.folder.config.write_text(text.replace(old, new, 1))


def test_defaults():
    config = builder.configure(None, Options())
    assert (config.code.helpers, config.write_quorum, len(config.code.coefficients)) == (5, 15, 12)
    assert config.tuning.segment_bytes == 96 << 20
    assert (config.tuning.auto_repair, config.tuning.repair_delay_seconds) == (True, 30)
    assert len(config.members()) == 26
    assert {member.host for member in config.members()} == {"127.0.0.1"}
    assert all(int(member.address.rpartition(":")[2]) < 32768 for member in config.members())


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
    ],
    ids=["bom", "crlf", "utf-16 crlf", "utf-16 big-endian", "utf-16 unmarked"],
)
def test_any_editor_may_save_it(cluster, encode):
    before = cluster.config()
    cluster.folder.config.write_bytes(encode("# Zürich\n" + cluster.folder.config.read_text()))
    assert cluster.config() == before
    assert cluster.init(Options(repair_delay_seconds=7)).tuning.repair_delay_seconds == 7
    assert cluster.config().tuning.repair_delay_seconds == 7
    assert cluster.folder.config.read_text().startswith("# Zürich\n")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("auto_repair", "auto_repiar", "'tuning.auto_repiar'. Did you mean auto_repair?"),
        ("[tuning]", "[tunning]", "'tunning'. Did you mean tuning?"),
        ("relayer =", "relay =", "'racks.rack0.relay'. Did you mean relayer?"),
        ("insecure = false", "write_quorum = 6", r"It belongs under [tuning]"),
        (
            "auto_repair = true",
            'auto_repair = "yes"',
            "tuning.auto_repair should be a valid boolean, not 'yes'",
        ),
        ('"96MiB"', '"96 lots"', "tuning.segment_bytes: '96 lots' is not a size"),
        ('"96MiB"', "0", "tuning.segment_bytes should be greater than 0"),
        ("= 30.0", "= -1", "tuning.repair_delay_seconds should be greater than or equal to 0"),
        ("= 30.0", "= nan", "tuning.repair_delay_seconds"),
        ("write_quorum = 6", "write_quorum = 4", "write_quorum must be from 5 to 8, not 4"),
        ('relayer = "127.0.0.1:', 'relayer = "127.0.0.1 ', "racks.rack0.relayer: '127.0.0.1 "),
        ('relayer = "127.0.0.1', 'relayer = "10.0.0.1', "is beyond loopback: turn on TLS with --tls"),
        ("rack1-node0", "rack0-node0", "the name rack0-node0 is used twice"),
        ("rack1-node0", '"../x"', "the name '../x' must be"),
        ("rack1-node0", "# rack1-node0", "the code needs 4 racks of 2 nodes, and there are 3"),
        ('"sqlite"', '"postgresql://u:secret@h/d"', "put the password in secrets/catalog.password"),
        ("[code]", "[code", "line 8"),
    ],
)
def test_a_bad_setting_is_named(cluster, old, new, said):
    edit(cluster, old, new)
    with pytest.raises(DeployError) as caught:
        cluster.config()
    assert said in str(caught.value)
    assert "cluster.toml" in str(caught.value) and "secret@" not in str(caught.value)


def test_a_code_page_is_not_guessed(cluster):
    cluster.folder.config.write_bytes(b"\n# Z\xfcrich\n" + cluster.folder.config.read_bytes())
    with pytest.raises(DeployError, match="line 2 is neither UTF-8 nor UTF-16"):
        cluster.config()


def test_rewriting_keeps_comments_and_spellings(cluster):
    edit(cluster, '"96MiB"', '"0.1 GB" # as agreed')
    config = cluster.init(Options(auto_repair=False))
    builder.add_node(config, "rack1")
    builder.add_rack(config, 2)
    builder.retire(config, "rack0")
    toml_file.write(cluster.folder.config, config)
    assert cluster.config() == config
    assert config.tuning.segment_bytes == 10**8 and not config.tuning.auto_repair
    assert 'segment_bytes = "0.1 GB" # as agreed' in cluster.folder.config.read_text()
    assert builder.add_rack(config, 2) == "rack5", "a retired name is not given out again"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"k": 5}, "made with --k 4"),
        ({"family": "compact"}, "made with --family optimal-access"),
        ({"docker": True}, "made without --docker"),
        ({"spare_nodes": 1}, "`rackmsr node`"),
        ({"catalog": "postgresql://u@h/d"}, "`rackmsr move-catalog URL`"),
        ({"coordinators": 2}, "need a shared catalog"),
        ({"rack_bandwidth": "100mbit"}, "needs --docker"),
        ({"rack_bandwidth": "fast"}, "not a link rate"),
        ({"relayers": 33}, "--relayers must be from 1 to 32"),
        ({"gateways": 0}, "--gateways must be from 1 to 32"),
        ({"gateways": 2, "gateway": False}, "contradict"),
        ({"write_quorum": 9}, "from 5 to 8"),
        ({"ca_file": "ca.pem"}, "needs either its key"),
        ({"publish": ["s3=1"]}, "with --docker"),
    ],
)
def test_conflicting_flags_change_nothing(cluster, options, said):
    before = cluster.folder.config.read_bytes()
    with pytest.raises(DeployError, match=said):
        cluster.init(Options(repair_delay_seconds=1, **options))
    assert cluster.folder.config.read_bytes() == before


@pytest.mark.parametrize("driver", ["local", "docker", "hosts"])
def test_relayers_and_gateways_come_and_go_and_leave_the_rest_alone(tmp_path, driver):
    cluster = Cluster(tmp_path)
    if driver == "hosts":
        shutil.copy(EXAMPLES / "cluster.toml", tmp_path)
    before = cluster.init(Options(**SMALL, docker=driver == "docker"))
    assert "more_" not in cluster.folder.config.read_text(), "the first release can still read it"

    config = cluster.init(Options(relayers=3, gateways=3))
    assert cluster.config() == config == cluster.init(Options())
    assert set(before.members()) < set(config.members())
    relayers = [member for member in config.select("rack1") if member.role == "relayer"]
    assert [member.name for member in relayers] == ["rack1-relayer", "rack1-relayer1", "rack1-relayer2"]
    assert len({member.host for member in relayers}) == 1
    urls = cluster.folder.inventory().gateways
    assert list(urls) == ["gateway", "gateway1", "gateway2"]
    assert len({url for pair in urls.values() for url in pair}) == 6

    for count in (2, 1):
        assert cluster.init(Options(relayers=count, gateways=count)) == cluster.config()
    assert cluster.config() == before


def test_the_same_flags_are_no_conflict(cluster):
    before = cluster.config()
    assert cluster.init(Options(**SMALL, helpers=3, spare_racks=0, spare_nodes=0, catalog="sqlite")) == before


def test_the_code_cannot_be_edited(cluster):
    edit(cluster, "k = 4", "k = 5")
    with pytest.raises(DeployError, match=r"cannot change.\n.*k = 4"):
        cluster.init(Options())


def test_a_folder_in_other_use_is_not_adopted(tmp_path):
    (tmp_path / "data").mkdir()
    with pytest.raises(DeployError, match=r"holds data but no cluster\.toml"):
        Cluster(tmp_path).up(Options(**SMALL))
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_destroy_leaves_what_is_not_the_clusters(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    Cluster(tmp_path).init(Options(**SMALL))
    Cluster(tmp_path).down(destroy=True)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_secrets_are_private_and_stay_out_of_settings(tmp_path):
    cluster = Cluster(tmp_path / "cluster")
    config = cluster.init(Options(**SMALL, tls=True, catalog="postgresql://me:p%40ss-word@db/catalog"))
    folder = cluster.folder
    files = [path for path in folder.root.rglob("*") if path.is_file()]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    secrets = ["ss-word", folder.cluster_token.read_text().strip(), folder.client_token.read_text().strip()]
    assert len(set(secrets)) == 3
    public = [path.read_text() for path in files if folder.secrets not in path.parents]
    for member in config.members():
        prepared = launch.prepare(folder, config, member)
        public += [*prepared.command, prepared.environment["RACKMSR_SETTINGS"]]
        assert prepared.environment.get("PGPASSWORD") == (
            "p@ss-word" if member.role == "coordinator" else None
        )
    assert not [secret for secret in secrets if secret in "\n".join(public)]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("postgres://u:a%2Fb@h:1/d?sslmode=require", ("postgresql://u@h:1/d?sslmode=require", "a/b")),
        ("postgresql:///d?host=/run/pg&password=x", ("postgresql:///d?host=/run/pg", "x")),
        ("postgresql://u@[::1]/d", ("postgresql://u@[::1]/d", None)),
    ],
)
def test_the_password_is_taken_out_of_the_url(url, expected):
    assert catalog_url.split_password(url) == expected


@pytest.mark.parametrize(
    "url", ["mysql://u:secret@h/d", "postgresql://u:secret/x@h/d", "postgresql://u:1#secret@h"]
)
def test_a_bad_url_is_not_repeated(url):
    with pytest.raises(ValueError, match="postgresql://USER@HOST") as caught:
        catalog_url.split_password(url)
    assert "secret" not in str(caught.value)


def test_units():
    assert [units.parse_size(text) for text in ("7", "1.5KiB", "2 MB")] == [7, 1536, 2_000_000]
    assert units.parse_rate("100mbit") == 10**8
    for ambiguous in ("64M", "1,5GiB", "-1", ""):
        with pytest.raises(ValueError, match="not a size"):
            units.parse_size(ambiguous)
