"""Text from users, on its way through XML and headers."""

from email.header import decode_header, make_header
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rackmsr.results import Attributes
from rackmsr_gateway.s3.protocol import attributes, documents
from tests.gateway.support import refused

ENTITY = '<!DOCTYPE Delete [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><Delete>&b;</Delete>'


@given(st.text() | st.text("<>&\"'\r\n\t]\x01"))
def test_xml_carries_any_text_that_it_can_and_is_always_well_formed(text):
    parsed = ElementTree.fromstring(documents.render("Error", {"Key": text}))
    assert parsed.findtext("Key") == documents.ILLEGAL_CHARACTER.sub("\ufffd", text)


@pytest.mark.parametrize(
    ("document", "saying"),
    [
        (ENTITY.encode(), "DOCTYPE"),
        (ENTITY.encode("utf-16"), "DOCTYPE"),
        (b"<Delete>&undeclared;</Delete>", "undefined entity"),
        (b"<Delete>" + b"<a>" * 100_000, "elements"),
        (b'<?xml version="1.0" encoding="nonsense"?><Delete/>', "encoding"),
        (b'<?xml version="1.0" encoding="shift_jis"?><Delete/>', "encoding"),
        (b"<Other/>", "root"),
        (b"", "no element"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unfit_xml_is_refused(document, saying):
    with refused("MalformedXML", saying):
        documents.parse(document, "Delete")


@pytest.mark.parametrize(
    "fields",
    [
        "<Key>a</Key><Key>b</Key>",
        "<Key>a<b/>c</Key>",
        "<Key/>",
        "<Key>a</Key><Size>1</Size>",
        "<Key>a</Key>b",
    ],
)
def test_a_record_that_could_name_the_wrong_key_is_refused(fields):
    with refused("MalformedXML"):
        documents.record(documents.parse(f"<Object>{fields}</Object>".encode(), "Object"), ["Key"])


def test_native_attributes_cannot_forge_a_header():
    hostile = "a\r\nSet-Cookie: b"
    stored = Attributes(
        content_type=hostile,
        metadata={"note": hostile, "Город": "x", "two words": "x", "Place": "Łódź"},
        checksums={},
        headers={"Set-Cookie": "b", "cache-control": "no-cache"},
    )
    headers = attributes.to_headers(stored, {"response-expires": hostile})
    assert all(value.isascii() and value.isprintable() for value in headers.values())
    assert {name: str(make_header(decode_header(value))) for name, value in headers.items()} == {
        "Content-Type": hostile,
        "Cache-Control": "no-cache",
        "Expires": hostile,
        "x-amz-meta-note": hostile,
        "x-amz-meta-place": "Łódź",
        "x-amz-missing-meta": "2",
    }
