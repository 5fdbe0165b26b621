"""TLS from a generated CA, and from the user's own."""

import subprocess

import pytest
from cryptography import x509

from rackmsr import Client, Unreachable
from rackmsr_deploy.config.options import Options
from rackmsr_deploy.errors import DeployError
from rackmsr_deploy.lifecycle.launcher import Cluster
from tests.harness import TINY


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """An organisation's files, made by openssl rather than by the code under test."""
    folder = tmp_path_factory.mktemp("pki")

    def make(name, *extensions, signer=None):
        command = f"openssl req -x509 -nodes -days 30 -subj /CN={name} -keyout {name}.key -out {name}.pem"
        command += " -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        command += f" -CA {signer}.pem -CAkey {signer}.key" if signer else ""
        flags = [flag for extension in extensions for flag in ("-addext", extension)]
        subprocess.run(command.split() + flags, cwd=folder, check=True, capture_output=True)

    make("ca")
    make("other")
    make("host", "subjectAltName=IP:127.0.0.1", signer="ca")
    make("elsewhere", "subjectAltName=DNS:elsewhere.test", signer="ca")
    make("server", "subjectAltName=IP:127.0.0.1", "extendedKeyUsage=serverAuth", signer="ca")
    return lambda **names: {option: str(folder / name) for option, name in names.items()}


def test_a_running_cluster_takes_up_tls_and_then_the_users_own_ca(start_cluster, own):
    cluster = start_cluster(**TINY)
    cluster.client.put("a", b"secret")
    token = (cluster.dir / "secrets/client.token").read_text().strip()
    for source in (
        {"tls": True},
        own(ca_file="ca.pem", ca_key_file="ca.key"),
        own(ca_file="ca.pem", certificate_file="host.pem", key_file="host.key"),
    ):
        assert not cluster.up(**source).down
        address, ca_file = (
            cluster.address("coordinator0"),
            source.get("ca_file", cluster.dir / "secrets/ca.pem"),
        )
        with Client(address, token=token, ca_file=ca_file) as client:
            assert client.get("a") == b"secret"
        with Client(address, token=token, retry_seconds=0) as plain, pytest.raises(Unreachable):
            plain.get("a")
    assert not (cluster.dir / "secrets/ca.key").exists()


def test_certificates_are_kept_until_they_no_longer_fit(tmp_path):
    cluster = Cluster(tmp_path)
    cluster.init(Options(**TINY, tls=True))
    path = cluster.folder.certificate("127.0.0.1")
    first = path.read_bytes()
    cluster.init(Options())
    assert path.read_bytes() == first
    cluster.folder.ca.unlink()
    cluster.init(Options())
    certificate, ca = (
        x509.load_pem_x509_certificate(file.read_bytes()) for file in (path, cluster.folder.ca)
    )
    certificate.verify_directly_issued_by(ca)


@pytest.mark.parametrize(
    ("ca", "certificate", "key", "said"),
    [
        ("other.pem", "host.pem", "host.key", "was not signed by"),
        ("ca.pem", "host.pem", "other.key", "is not the key of"),
        ("ca.pem", "elsewhere.pem", "elsewhere.key", "lacks the subject alternative name 127.0.0.1"),
        ("ca.pem", "server.pem", "server.key", "both serverAuth and clientAuth"),
        ("ca.key", "host.pem", "host.key", "is not a certificate"),
        ("ca.pem", "host.pem", "host.pem", "is not an RSA or EC private key"),
        ("ca.pem", "gone.pem", "host.key", "cannot read .*gone.pem"),
    ],
)
def test_files_that_cannot_work_are_refused_before_anything_starts(tmp_path, own, ca, certificate, key, said):
    with pytest.raises(DeployError, match=said):
        Cluster(tmp_path / "new").up(
            Options(**TINY, **own(ca_file=ca, certificate_file=certificate, key_file=key))
        )
    assert not list(tmp_path.iterdir())
