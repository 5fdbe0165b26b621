"""Certificates are renewed under a running cluster, before their end or after it."""

import datetime
import socket
import ssl
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509

from rackmsr import Client
from rackmsr_deploy.config import addresses
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.lifecycle.launcher import Cluster
from rackmsr_deploy.local.driver import LocalDriver
from rackmsr_deploy.secrets import certificates
from tests.harness import TINY, refusal, wait_until
from tests.support import content

HOST = "127.0.0.1"
DATA = content(2 << 20)
MOST_CALLS = 2000


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**TINY, tls=True, gateway=True)


def pids(cluster):
    return {member.name: cluster.pid(member.name) for member in cluster.launcher.config().members()}


def served(cluster):
    """The certificates that a new connection gets, at every port."""
    folder, found = cluster.launcher.folder, set()
    context = ssl.create_default_context(cafile=folder.ca)
    context.check_hostname = False
    context.set_alpn_protocols(["h2", "http/1.1"])
    for address in (
        address for member in cluster.launcher.config().members() for address in member.addresses
    ):
        with (
            socket.create_connection(addresses.split(address), 10) as raw,
            context.wrap_socket(raw) as secure,
        ):
            found.add(x509.load_der_x509_certificate(secure.getpeercert(binary_form=True)))
    return found


def read(path):
    return x509.load_pem_x509_certificate(path.read_bytes())


def issue_as_of(launcher, days, *, ca_too=False):
    """Leave the files that `init` would have made that many days from now."""
    then = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)
    folder = launcher.folder
    with pytest.MonkeyPatch.context() as patch:
        if ca_too:
            folder.ca.unlink()
        else:
            ca = certificates._pair(folder.ca, folder.ca_key)
        patch.setattr(certificates, "_now", lambda: then)
        if ca_too:
            certificates.ensure(folder, launcher.config())
        else:
            certificates._issue(folder, HOST, {HOST, "localhost"}, *ca)


def restart(cluster, *names):
    """With the files as they are, which `up` would mend first."""
    config, driver = cluster.launcher.config(), LocalDriver(cluster.launcher.folder)
    members = [member for member in config.members() if member.name in names or not names]
    driver.stop(members)
    assert not driver.start(config, members).failures


def assert_every_hop_works(cluster):
    cluster.client.put("key", DATA)
    cluster.fault("wipe", "rack0-node0")
    assert cluster.client.repair().rebuilt_shards
    folder = cluster.launcher.folder
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}),
        urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=folder.ca)),
    )
    headers = {"Authorization": f"Bearer {folder.client_token.read_text().strip()}"}
    with opener.open(
        urllib.request.Request(f"{folder.inventory().dashboard_url}/metrics", None, headers)
    ) as page:
        assert b"rack0-node0" in page.read()


def test_renewal_restarts_nothing_and_fails_no_call(cluster):
    before, [old], done = pids(cluster), served(cluster), threading.Event()

    def calls():
        for count in range(MOST_CALLS):
            with Client.open(cluster.dir, retry_seconds=0) as store:
                store.put("busy", b"%d" % count)
                assert store.get("busy") == b"%d" % count
            if done.wait(0.05):
                break
        return count

    with ThreadPoolExecutor() as pool:
        load = pool.submit(calls)
        try:
            cluster.cli("up", "--renew-certificates")
            wait_until(lambda: old not in served(cluster))
        finally:
            done.set()
    assert load.result() and pids(cluster) == before
    assert served(cluster) == {read(cluster.launcher.folder.certificate(HOST))}


def test_files_that_do_not_fit_are_ignored(cluster):
    folder, before = cluster.launcher.folder, served(cluster)
    whole = folder.certificate(HOST).read_bytes()
    for path, contents, said in [
        (folder.certificate(HOST), whole + whole[:200], "it is not a whole certificate"),
        (folder.key(HOST), folder.ca_key.read_bytes(), "the key belongs to another certificate"),
    ]:
        good = path.read_bytes()
        path.write_bytes(contents)
        try:
            wait_until(lambda said=said: all(said in cluster.log(name) for name in pids(cluster)), 10, said)
            assert served(cluster) == before
        finally:
            path.write_bytes(good)


@pytest.mark.parametrize(("days", "said"), [(-900, "has expired"), (30, "is not yet valid")])
def test_a_lapse_is_named_and_mended_with_no_restart(cluster, days, said):
    cluster.client.status()
    issue_as_of(cluster.launcher, days)
    restart(cluster, "rack0-node0")
    assert said in cluster.client.status().nodes[0].detail

    restart(cluster)
    before, error = pids(cluster), refusal(cluster.cli("ls", check=False))
    assert said in error and "running" not in error
    assert not cluster.up().down and pids(cluster) == before
    assert_every_hop_works(cluster)


def test_another_ca_reaches_the_gateway_and_open_clients(cluster):
    cluster.client.status()
    gateway = cluster.pid("gateway")
    cluster.launcher.folder.ca.unlink()
    cluster.up()
    restart(cluster, "coordinator0", "rack1-relayer")  # So that the others have to connect anew.
    assert_every_hop_works(cluster)
    assert cluster.pid("gateway") == gateway


@pytest.mark.parametrize("years", [19, 21])
def test_the_ca_is_renewed_so_that_either_issue_accepts_every_host(tmp_path, years):
    launcher = Cluster(tmp_path)
    launcher.init(Options(**TINY, tls=True))
    issue_as_of(launcher, -365 * years, ca_too=True)
    old_ca, old = read(launcher.folder.ca), read(launcher.folder.certificate(HOST))
    launcher.init(Options())
    ca = read(launcher.folder.ca)
    assert ca.not_valid_after_utc.year >= datetime.date.today().year + 19
    old.verify_directly_issued_by(ca)
    read(launcher.folder.certificate(HOST)).verify_directly_issued_by(old_ca)


def test_there_has_to_be_something_to_renew(tmp_path):
    with pytest.raises(DeployError, match="no certificates to renew"):
        Cluster(tmp_path).init(Options(**TINY), renew=True)
