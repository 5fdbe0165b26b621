"""Buckets in the Host header."""

import socket

import pytest

from rackmsr_deploy.errors import DeployError
from rackmsr_gateway.s3.protocol.hosts import Hosts
from tests.gateway.support import refused


@pytest.fixture
def at(gateway, monkeypatch):
    """Makes clients of the gateway under any name, all of which resolve to loopback in this process."""
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **more: resolve("127.0.0.1", *rest, **more))

    def client(host, style, **config):
        url = gateway.url.replace("127.0.0.1", host)
        return gateway.client(url=url, s3={"addressing_style": style}, **config)

    return client


@pytest.mark.parametrize("gateway", ["https"], indirect=True)
def test_a_bucket_in_the_host_is_that_bucket_or_is_refused(gateway, s3, at):
    def put_with_host(host):
        return gateway.signed("PUT", "/logs/today", b"", {"Host": host})

    for name in ("probe", "logs"):
        s3.create_bucket(Bucket=name)
    for host in ("probe.s3.test:9000", "PROBE.s3.test.", "absent.localhost", "absent.127.0.0.1"):
        assert put_with_host(host).code == "InvalidRequest"
    assert gateway.keys("logs") == []
    assert put_with_host("storage.test").status == 200
    gateway.store.delete("logs/today")

    with pytest.raises(DeployError, match=r"s3_domain.*not a DNS name"):
        gateway.cluster.up(s3_domain="https://s3.test:9000")
    gateway.cluster.up(s3_domain="S3.test")
    for version in ("s3", "s3v4"):
        virtual = at("s3.test", "virtual", signature_version=version)
        virtual.put_object(Bucket="probe", Key="logs/today", Body=version.encode())
        assert [entry["Key"] for entry in virtual.list_objects(Bucket="probe")["Contents"]] == ["logs/today"]
        url = virtual.generate_presigned_url("get_object", {"Bucket": "probe", "Key": "logs/today"})
        assert (url.startswith("https://probe.s3.test:"), gateway.fetch(url).body) == (True, version.encode())
        assert gateway.fetch(url.replace("//probe.", "//logs.")).code == "SignatureDoesNotMatch"
    form = virtual.generate_presigned_post("probe", "posted")
    assert gateway.post(form["url"], form["fields"], b"").headers["Location"] == f"{form['url']}posted"
    assert at("s3.test", "path").head_object(Bucket="probe", Key="logs/today")["ContentLength"] == 4
    with refused("NoSuchBucket"):
        virtual.put_object(Bucket="absent", Key="logs/today")
    assert put_with_host("absent.other.test").code == "InvalidRequest"
    assert (gateway.keys("probe"), gateway.keys("logs")) == (["logs/today", "posted"], [])


def test_which_hosts_name_a_bucket():
    hosts = Hosts("s3.test", ["one.s3.test"])
    for header in ("", "gateway:9000", "[::1]:9000", "10.0.0.1", "s3.test:443", "one.s3.test"):
        assert hosts.read(header) == ("", [])
    assert hosts.read("My.Bucket.s3.test.:80") == ("my.bucket", [])
    for header in (".s3.test", "bs3.test", "b.s3.test.other"):
        with refused("InvalidRequest"):
            hosts.read(header)
    assert Hosts().read("a.b.test") == ("", ["a", "a.b"])
