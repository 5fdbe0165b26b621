"""The rule for keys, and how to show one."""

from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument


def check_text(text: str, what: str) -> None:
    """Refuse a key, or a fragment of one, that no stored key could contain."""
    if not isinstance(text, str):
        raise InvalidArgument(f"the {what} must be text, not {type(text).__name__}")
    try:
        length = len(text.encode())
    except UnicodeEncodeError:
        raise InvalidArgument(f"the {what} {quote(text)} is not valid UTF-8") from None
    if length > limits.KEY_BYTES:
        raise InvalidArgument(f"the {what} is {length:,} bytes long, and the limit is {limits.KEY_BYTES:,}")
    if "\0" in text:
        raise InvalidArgument(f"the {what} {quote(text)} contains NUL")


def check_key(key: str) -> None:
    check_text(key, "key")
    if not key:
        raise InvalidArgument("the key is empty")


def quote(key: str) -> str:
    """The key for a message or a log: in quotes, with nothing that a terminal would act on."""
    return repr(key)
