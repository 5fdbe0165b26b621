"""What pages use: CORS and form uploads."""

import base64
import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree import ElementTree

import pytest

from tests.gateway.support import MIB, refused

PUT = """async ([url, text]) => {
    try {
        const headers = {"Content-Type": "text/x-note"};
        const answer = await fetch(url, {method: "PUT", body: text, headers});
        return [answer.status, answer.headers.get("ETag")];
    } catch (error) {
        return error.name;
    }
}"""
FILL = """({url, fields}) => {
    const form = Object.assign(document.forms[0], {action: url});
    for (const [name, value] of Object.entries(fields))
        form.prepend(Object.assign(document.createElement("input"), {type: "hidden", name, value}));
}"""


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(
            b'<form method="post" enctype="multipart/form-data">'
            b'<input type="file" name="file"><input type="submit" name="go"></form>'
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def origin():
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def allow(s3, bucket, *rules):
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": list(rules)})


def test_a_page_from_another_origin_uploads_in_a_real_browser(gateway, s3, bucket, origin, page):
    signer = gateway.client(signature_version="s3v4")
    url = signer.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "note"})
    rule = {"AllowedMethods": ["PUT"], "AllowedHeaders": ["content-*"], "ExposeHeaders": ["ETag"]}
    page.goto(origin)
    allow(s3, bucket, rule | {"AllowedOrigins": ["http://other.test"]})
    assert (page.evaluate(PUT, [url, "text"]), gateway.keys(bucket)) == ("TypeError", [])
    allow(s3, bucket, rule | {"AllowedOrigins": [origin]})
    assert page.evaluate(PUT, [url, "text"]) == [200, f'"{hashlib.md5(b"text").hexdigest()}"']
    assert page.evaluate(PUT, [url.replace("/note", "/other"), "text"]) == [403, None]
    assert gateway.store.get(f"{bucket}/note") == b"text"

    fields, data = {"success_action_redirect": f"{origin}/done"}, os.urandom(2 * MIB)
    page.evaluate(FILL, signer.generate_presigned_post(bucket, "in/${filename}", fields, [dict(fields)]))
    page.set_input_files("[type=file]", {"name": "é; 1.bin", "mimeType": "a/b", "buffer": data})
    page.click("[type=submit]")
    page.wait_for_url(f"{origin}/done?bucket={bucket}&key=in%2F%C3%A9%3B%201.bin&etag=*")
    assert gateway.store.get(f"{bucket}/in/é; 1.bin") == data


def test_cors_rules_and_preflights(gateway, s3, bucket):
    def ask(method="OPTIONS", name=bucket, **headers):
        headers = {header.replace("_", "-"): value for header, value in headers.items()}
        return gateway.fetch(f"{gateway.url}/{name}/k", method, headers=headers)

    asking = {"Origin": "https://a.example.com", "Access_Control_Request_Method": "PUT"}
    assert {ask(name=name, **asking).code for name in (bucket, "no-such-bucket")} == {"AccessForbidden"}
    rules = [
        {
            "ID": "site",
            "AllowedOrigins": ["https://*.example.com"],
            "AllowedMethods": ["PUT"],
            "MaxAgeSeconds": 0,
        },
        {"AllowedOrigins": ["*"], "AllowedMethods": ["GET", "HEAD"], "ExposeHeaders": ["ETag"]},
    ]
    allow(s3, bucket, *rules)
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules
    answer = ask(**asking)
    assert (answer.status, answer.headers["Access-Control-Max-Age"]) == (200, "0")
    assert answer.headers["Access-Control-Allow-Origin"] == asking["Origin"]
    assert ask(**asking, Access_Control_Request_Headers="x-amz-meta-a").status == 403
    for incomplete in ({}, {"Origin": "https://a.example.com"}):
        assert (ask(**incomplete).status, ask(**incomplete).code) == (400, "BadRequest")
    denied = ask("GET", Origin="https://elsewhere.test")
    assert (denied.code, denied.headers["Access-Control-Allow-Origin"]) == ("AccessDenied", "*")
    s3.delete_bucket_cors(Bucket=bucket)
    assert ask(**asking).status == 403
    with refused("NoSuchCORSConfiguration"):
        s3.get_bucket_cors(Bucket=bucket)


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_stores_its_file_with_what_its_fields_say(gateway, s3, bucket, version):
    fields = {
        "Content-Type": "text/x-note",
        "x-amz-meta-by": "form",
        "acl": "private",
        "tagging": "<Tagging><TagSet><Tag><Key>a</Key><Value>1</Value></Tag></TagSet></Tagging>",
        "success_action_status": "201",
    }
    conditions = [{name: value} for name, value in fields.items()]
    form = gateway.client(signature_version=version).generate_presigned_post(
        bucket, "${filename}", fields, conditions
    )
    data = os.urandom(3 * MIB)
    digest = {"x-amz-checksum-sha256": base64.b64encode(hashlib.sha256(data).digest()).decode()}
    unsigned = {"x-amz-meta-forged": "1"}
    answer = gateway.post(form["url"], form["fields"] | digest | {"x-ignore-a": ""}, data, unsigned)
    assert (answer.status, ElementTree.fromstring(answer.body).findtext("{*}Key")) == (201, "my file.txt")
    assert answer.headers["Location"] == f"{gateway.url}/{bucket}/my%20file.txt"
    got = s3.get_object(Bucket=bucket, Key="my file.txt")
    assert (got["Body"].read(), got["ContentType"]) == (data, "text/x-note")
    assert (got["Metadata"], got["TagCount"], got["ETag"]) == ({"by": "form"}, 1, answer.headers["ETag"])


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_that_breaks_its_policy_stores_nothing(gateway, s3, bucket, version):
    def sign(seconds=60, **keys):
        signer = gateway.client(**keys, signature_version=version)
        conditions = [["content-length-range", 2, 2 * MIB], ["starts-with", "$acl", ""]]
        return signer.generate_presigned_post(bucket, "in/${filename}", None, conditions, seconds)["fields"]

    fields, url = sign(), f"{gateway.url}/{bucket}"
    for code, changed, size in [
        ("EntityTooLarge", fields, 2 * MIB + 1),
        ("EntityTooSmall", fields, 1),
        ("AccessDenied", fields | {"key": "out/k"}, 2),
        ("AccessDenied", fields | {"x-amz-meta-extra": "1"}, 2),
        ("AccessDenied", sign(seconds=-1), 2),
        ("AccessDenied", {"key": "in/k"}, 2),
        ("NotImplemented", fields | {"acl": "public-read"}, 2),
        ("BadDigest", fields | {"x-amz-checksum-crc32": "AAAAAA=="}, 2),
        ("SignatureDoesNotMatch", fields | {"policy": sign(seconds=600)["policy"]}, 2),
        ("SignatureDoesNotMatch", sign(secret_key="wrong"), 2),
        ("InvalidAccessKeyId", sign(access_key="other"), 2),
        ("InvalidArgument", {name: value for name, value in fields.items() if name != "key"}, 2),
        ("InvalidArgument", {name: value for name, value in fields.items() if "signature" not in name}, 2),
        ("MaxPostPreDataLengthExceededError", fields | {"x-ignore-a": "a" * 30_000}, 2),
    ]:
        assert gateway.post(url, changed, bytes(size)).code == code
    s3.create_bucket(Bucket=f"{bucket}2")
    assert gateway.post(f"{url}2", fields | {"bucket": bucket}, b"12").code == "AccessDenied"
    assert gateway.post(f"{url}2", fields, b"12").code == "AccessDenied"
    assert gateway.fetch(url, "POST", b"key=k").code == "PreconditionFailed"
    assert gateway.keys(bucket) + gateway.keys(f"{bucket}2") == []
    assert gateway.post(url, fields, bytes(2 * MIB)).status == 204
