"""Turns messages into the dataclasses of `results`, whose fields have the same names."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_origin

from google.protobuf.message import Message

T = TypeVar("T")


def convert(kind: type[T], message: Message) -> T:
    result: T = _converter(kind)(message)  # type: ignore[arg-type]
    return result


@cache
def _converter(kind: Any) -> Callable[[Any], Any]:
    if is_dataclass(kind) and isinstance(kind, type):
        types: dict[str, Any] = {field.name: field.type for field in fields(kind)}
        members = [(name, _converter(member)) for name, member in types.items()]
        return lambda message: kind(*[member(getattr(message, name)) for name, member in members])
    if get_origin(kind) is list:
        element = _converter(get_args(kind)[0])
        return lambda values: [element(value) for value in values]
    return dict if get_origin(kind) is dict else kind
