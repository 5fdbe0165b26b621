"""XML, in and out."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from rackmsr_gateway.s3.protocol.errors import S3Error, unsupported
from rackmsr_proto import limits

# Enough for the longest list of parts, each with its checksums.
DOCUMENT_BYTES = 4 << 20
_ELEMENTS = 6 * limits.PARTS

# XML 1.0 cannot hold these, even as character references.
ILLEGAL_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# A parser would turn a literal carriage return into a line feed.
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"

# A list repeats its element, and None leaves it out.
Fields = Mapping[str, "str | int | Fields | Sequence[Fields] | None"]


def render(root: str, fields: Fields) -> bytes:
    namespace = "" if root == "Error" else f' xmlns="{_NAMESPACE}"'
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{_elements(fields)}</{root}>'
    return ILLEGAL_CHARACTER.sub("\ufffd", text).encode()


def _elements(fields: Fields) -> str:
    parts = []
    for name, value in fields.items():
        if isinstance(value, str):
            contents = [value.translate(_ESCAPES)]
        elif isinstance(value, int):
            contents = [str(value).lower()]
        elif isinstance(value, Mapping):
            contents = [_elements(value)]
        else:
            contents = [_elements(item) for item in value or ()]
        parts += [f"<{name}>{content}</{name}>" for content in contents]
    return "".join(parts)


def timestamp(time_ns: int) -> str:
    """In whole seconds, to agree with Last-Modified."""
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.000Z"


def parse(document: bytes, root: str) -> Element:
    """The tree, without namespaces. A DOCTYPE is refused, so no entity is ever declared or fetched."""
    builder, elements = TreeBuilder(), 0

    def start(name: str, _: object) -> None:
        nonlocal elements
        if (elements := elements + 1) > _ELEMENTS:
            raise malformed(f"it has more than {_ELEMENTS:,} elements")
        builder.start(name.rpartition(" ")[2], {})

    def refuse_doctype(*_: object) -> None:
        raise malformed("a DOCTYPE is not allowed")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: builder.end(name.rpartition(" ")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(document, True)
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two: an unusable encoding
        raise malformed(str(error)) from None
    tree = builder.close()
    if tree.tag != root:
        raise malformed(f"its root must be {root}")
    return tree


def children(element: Element, allowed: Collection[str]) -> list[Element]:
    for child in element:
        if child.tag not in allowed:
            raise unsupported(f"{child.tag[:64]!r} in {element.tag}")
    return list(element)


def record(element: Element, required: Collection[str], optional: Collection[str] = ()) -> dict[str, str]:
    """The text of each child, by name."""
    found = {child.tag: child.text or "" for child in children(element, {*required, *optional})}
    if len(found) != len(element) or any(len(child) for child in element):
        raise malformed(f"each field of {element.tag} must come once, and hold only text")
    if missing := [name for name in required if not found.get(name)]:
        raise malformed(f"{element.tag} lacks {' and '.join(missing)}")
    return found


def malformed(why: str) -> S3Error:
    return S3Error("MalformedXML", f"the XML is refused: {why}")
