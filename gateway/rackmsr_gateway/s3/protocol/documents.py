"""XML, in and out."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_proto import limits

# Enough for the longest list of parts, each with its checksums.
DOCUMENT_BYTES = 4 << 20
# For tags, rules and ACLs.
SETTINGS_DOCUMENT_BYTES = 1 << 20
_LARGEST_INTEGER = (1 << 31) - 1
_ELEMENTS = 6 * limits.PARTS

# XML 1.0 cannot hold these, even as character references.
ILLEGAL_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# A parser would turn a literal carriage return into a line feed.
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"

# A list repeats its element, and None leaves it out. A name may have attributes after it, and the empty
# name puts its contents in no element.
Fields = Mapping[str, "str | int | Fields | Sequence[Fields | str] | None"]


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
            contents = [
                item.translate(_ESCAPES) if isinstance(item, str) else _elements(item) for item in value or ()
            ]
        parts += [f"<{name}>{each}</{name.partition(' ')[0]}>" if name else each for each in contents]
    return "".join(parts)


def timestamp(time_ns: int) -> str:
    """In whole seconds, to agree with Last-Modified."""
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.000Z"


def parse_time(text: str) -> float | None:
    """Unix seconds, or None unless it is in ISO 8601. With no zone it is in UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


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
    """Text in their place is refused too: a filter that was taken for empty would match everything."""
    for child in element:
        if child.tag not in allowed:
            raise malformed(f"{element.tag} cannot hold {child.tag[:64]!r}")
    if any(loose and loose.strip() for loose in (element.text, *(child.tail for child in element))):
        raise malformed(f"{element.tag} cannot hold text")
    return list(element)


def members(
    element: Element,
    required: Collection[str],
    optional: Collection[str] = (),
    repeated: Collection[str] = (),
) -> dict[str, Element]:
    """Its children by name, but for the `repeated`, which alone may come more than once."""
    found: dict[str, Element] = {}
    for child in children(element, {*required, *optional, *repeated}):
        if child.tag not in repeated and found.setdefault(child.tag, child) is not child:
            raise malformed(f"{element.tag} has {child.tag} twice")
    if missing := [name for name in required if name not in found]:
        raise malformed(f"{element.tag} lacks {' and '.join(missing)}")
    return found


def record(element: Element, required: Collection[str], optional: Collection[str] = ()) -> dict[str, str]:
    """The text of each child, by name."""
    found = {name: text(child) for name, child in members(element, required, optional).items()}
    if empty := [name for name in required if not found[name]]:
        raise malformed(f"{element.tag} has an empty {empty[0]}")
    return found


def text(element: Element | None) -> str:
    if element is not None and len(element):
        raise malformed(f"{element.tag} must hold only text")
    return "" if element is None else element.text or ""


def choice(element: Element, choices: Sequence[str]) -> str:
    if (value := text(element).strip()) not in choices:
        raise malformed(f"{element.tag} is {' or '.join(choices)}, not {value[:64]!r}")
    return value


def number(element: Element, least: int, most: int = _LARGEST_INTEGER) -> int:
    if not re.fullmatch("-?[0-9]{1,19}", value := text(element).strip()):
        raise malformed(f"{element.tag} must be a whole number, not {value[:64]!r}")
    if not least <= int(value) <= most:
        raise S3Error("InvalidArgument", f"{element.tag} must be {least:,} to {most:,}, not {value}")
    return int(value)


def malformed(why: str) -> S3Error:
    return S3Error("MalformedXML", f"the XML is refused: {why}")
