"""Tags, from a document or a header."""

from collections.abc import Iterable, Mapping
from urllib.parse import parse_qsl
from xml.etree.ElementTree import Element

from rackmsr_gateway.s3.protocol import documents
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_proto import limits

HEADER = "x-amz-tagging"


def parse(document: bytes, most: int) -> dict[str, str]:
    tag_set = documents.members(documents.parse(document, "Tagging"), ["TagSet"])["TagSet"]
    return from_elements(documents.children(tag_set, ["Tag"]), most)


def from_elements(elements: Iterable[Element], most: int) -> dict[str, str]:
    pairs = (documents.members(element, ("Key", "Value")) for element in elements)
    return _checked([(documents.text(pair["Key"]), documents.text(pair["Value"])) for pair in pairs], most)


def from_headers(headers: Mapping[str, str]) -> dict[str, str]:
    if HEADER not in headers:
        return {}
    try:
        pairs = parse_qsl(headers[HEADER], keep_blank_values=True, errors="strict")
    except ValueError:
        raise S3Error("InvalidArgument", f"{HEADER} must be a query string in UTF-8") from None
    return _checked(pairs, limits.OBJECT_TAGS)


def as_fields(tags: Mapping[str, str]) -> list[documents.Fields]:
    return [{"Key": name, "Value": value} for name, value in sorted(tags.items())]


def _checked(pairs: list[tuple[str, str]], most: int) -> dict[str, str]:
    if len(pairs) > most:
        raise S3Error("InvalidTag", f"there are {len(pairs):,} tags, and the limit is {most}")
    tags: dict[str, str] = {}
    for name, value in pairs:
        if not 1 <= len(name) <= limits.TAG_NAME_LENGTH:
            raise S3Error("InvalidTag", f"a tag's key has 1 to {limits.TAG_NAME_LENGTH} characters")
        if len(value) > limits.TAG_VALUE_LENGTH:
            raise S3Error("InvalidTag", f"the tag {name!r} has over {limits.TAG_VALUE_LENGTH} characters")
        if documents.ILLEGAL_CHARACTER.search(name + value):
            raise S3Error("InvalidTag", f"the tag {name!r} holds a control character")
        if name in tags:
            raise S3Error("InvalidTag", f"the tag {name!r} is given twice")
        tags[name] = value
    return tags
