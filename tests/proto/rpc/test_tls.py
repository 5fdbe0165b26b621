"""What a role knows of its own certificate."""

import asyncio
import subprocess
import sys
import time

import pytest
from cryptography import x509

from rackmsr_proto.errors import PeerFault
from rackmsr_proto.rpc import tls
from rackmsr_proto.rpc.grpc_network import GrpcNetwork
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.v1.peer_pb2 import Endpoint
from rackmsr_proto.v1.settings_pb2 import Settings
from tests.harness import wait_until


@pytest.fixture
def make(tmp_path):
    def make(name, days, signer=None):
        """Returns its end."""
        command = f"openssl req -x509 -nodes -days {days} -subj /CN={name} -keyout {name}.key -out {name}.pem"
        command += " -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        command += f" -CA {signer}.pem -CAkey {signer}.key" if signer else ""
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        made = x509.load_pem_x509_certificate((tmp_path / f"{name}.pem").read_bytes())
        return made.not_valid_after_utc.timestamp()

    return make


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.setattr(tls, "_followed", {})
    (tmp_path / "token").write_text("secret")

    def network(**files):
        paths = {
            name: str(tmp_path / file) for name, file in {"cluster_token_file": "token", **files}.items()
        }
        return GrpcNetwork(Settings(name="me", **paths), asyncio.create_task)

    return network


FILES = {"ca_file": "ca.pem", "certificate_file": "host.pem", "key_file": "host.key"}


def test_the_end_is_that_of_the_first_link_to_end_and_follows_the_files(make, network):
    assert network().certificate_end == tls.certificate_end() == 0
    ca_end, host_end = make("ca", 20), make("host", 10, "ca")
    role = network(**FILES)
    assert role.certificate_end == tls.certificate_end() == host_end
    make("host", 30, "ca")
    wait_until(lambda: role.certificate_end == tls.certificate_end() == ca_end)


def test_a_caller_whose_own_certificate_has_expired_says_so(make, network, monkeypatch):
    make("ca", 20)
    end = make("host", 10, "ca")
    peers = Peers(network(**FILES), asyncio.create_task)
    monkeypatch.setattr(time, "time", lambda: end + 1)
    with pytest.raises(PeerFault, match="the certificate of me or its CA expired on 2"):
        asyncio.run(peers.get(Endpoint(name="node", address="127.0.0.1:1")).ping())


def test_a_node_without_tls_does_not_load_cryptography():
    script = "import sys, rackmsr_server.__main__; sys.exit('cryptography' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
