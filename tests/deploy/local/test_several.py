"""Several relayers in each rack and several gateways, as processes."""

import hashlib
import os

from tests.gateway.support import MIB, Gateway
from tests.harness import TINY


def test_relayers_and_gateways_are_added_share_the_work_and_are_taken_away(start_cluster):
    cluster = start_cluster(**TINY, segment_bytes=MIB)
    cluster.cli("up", "--relayers", 3, "--gateways", 2)
    status = cluster.json("status")
    assert [each["name"] for each in status["gateways"]] == ["gateway", "gateway1"]
    assert [each["pid"] for each in status["relayers"] if each["state"] == "up"] == [
        cluster.pid(f"rack{rack}-relayer{number}") for rack in (0, 1) for number in ("", 1, 2)
    ]

    gateway, clients = Gateway(cluster), []
    for each in status["gateways"]:
        gateway.url = each["s3_url"]
        clients.append(gateway.client())
    where, pieces = {"Bucket": "bucket", "Key": "key"}, [os.urandom(6 * MIB) for _ in clients]
    clients[0].create_bucket(Bucket="bucket")
    upload = where | {"UploadId": clients[1].create_multipart_upload(**where)["UploadId"]}
    parts = [
        {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=piece)["ETag"]}
        for number, (s3, piece) in enumerate(zip(clients, pieces, strict=True), 1)
    ]
    clients[0].complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})

    cluster.fault("kill", "gateway")
    cluster.fault("wipe", "rack0-node0")
    report = cluster.json("repair")
    for rack in ("rack0", "rack1"):
        carried = [each["payload_bytes"] for each in report["relayers"] if each["rack"] == rack]
        assert max(carried) <= 0.45 * sum(carried) and sum(carried) == report["cross_rack_payload_bytes"]
    cluster.fault("kill", "rack1-node0", "rack1-relayer1")
    assert "2 of 3 up" in cluster.cli("status").stdout
    read = clients[1].get_object(**where)["Body"].read()
    assert hashlib.sha256(read).digest() == hashlib.sha256(b"".join(pieces)).digest()

    cluster.launcher.add_rack()
    assert [each.state for each in cluster.client.status().relayers if each.rack == "rack2"] == ["up"] * 3
    assert not cluster.up(relayers=1, gateways=1).down
    assert len(cluster.client.status().relayers) == 3
    assert cluster.pid("rack0-relayer1") is None and cluster.pid("gateway1") is None
