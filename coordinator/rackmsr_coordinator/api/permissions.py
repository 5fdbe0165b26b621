"""The one place where a scoped key is held to its scope. Every call to a coordinator passes through it.

A call that is not named here is closed to scoped keys, so a new one is safe until it is added.
"""

import hmac
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Any

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.api.keyring import Keyring
from rackmsr_proto import access
from rackmsr_proto.errors import PermissionDenied, Unauthenticated
from rackmsr_proto.keys import quote
from rackmsr_proto.rpc import channels, methods
from rackmsr_proto.rpc.methods import Method
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.v1 import store_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import AccessKey

# A batch has a refusal for each of up to 1,000 keys.
_SHOWN_BUCKETS = 5

_Handler = Callable[[Any], Any]
_Call = Method[Any, Any]


def _bucket(request: Any) -> str:
    return "" if "/" in request.name else f"{request.name}/"


# For each call, the key or prefix that a request reaches; in a batch, that one of its items does.
_READS: dict[_Call, Callable[[Any], str]] = {
    methods.GET: lambda request: request.key,
    methods.RENEW: lambda request: request.key,
    methods.GET_MANY: lambda key: key,
    methods.STAT: lambda request: request.key,
    methods.DESCRIBE_OBJECT: lambda request: request.key,
    methods.LIST: lambda request: request.prefix,
    methods.LIST_VERSIONS: lambda request: request.keys.prefix,
    methods.LIST_UPLOADS: lambda request: request.prefix,
    methods.LIST_PARTS: lambda request: request.key,
    methods.GET_BUCKET: _bucket,
}
_WRITES: dict[_Call, Callable[[Any], str]] = {
    methods.PUT: lambda frame: frame.fields.start.key,
    methods.PUT_ONCE: lambda frame: frame.fields.start.key,
    methods.PUT_MANY: lambda put: put.start.key,
    methods.DELETE: lambda request: request.key,
    methods.DELETE_MANY: lambda request: request.key,
    methods.SET_TAGS: lambda request: request.target.key,
    methods.CREATE_UPLOAD: lambda request: request.key,
    methods.COMPLETE_UPLOAD: lambda request: request.key,
    methods.ABORT_UPLOAD: lambda request: request.key,
    methods.CREATE_BUCKET: _bucket,
    methods.DELETE_BUCKET: _bucket,
    methods.CONFIGURE_BUCKET: _bucket,
}
_BATCH_FIELDS: dict[_Call, str] = {
    methods.GET_MANY: "keys",
    methods.PUT_MANY: "puts",
    methods.DELETE_MANY: "deletes",
}


def objection(key: AccessKey, method: _Call, request: Any) -> PermissionDenied | None:
    if not (reach := _READS.get(method) or _WRITES.get(method)):
        return PermissionDenied(f"the key {quote(key.name)} reaches only data. This needs the client token")
    if key.read_only and method in _WRITES:
        return PermissionDenied(f"the key {quote(key.name)} is read-only")
    bucket, slash, _ = reach(request).partition("/")
    if key.buckets and not (slash and bucket in key.buckets):
        prefixes = ", ".join(f"{each}/" for each in key.buckets[:_SHOWN_BUCKETS])
        prefixes += " or another of its buckets" * (len(key.buckets) > _SHOWN_BUCKETS)
        return PermissionDenied(f"the key {quote(key.name)} reaches only what starts with {prefixes}")
    return None


class Permissions:
    def __init__(self, tokens: access.Tokens, keyring: Keyring) -> None:
        self._client_token = tokens.client
        self._unrestricted = [token.encode() for token in tokens]
        self._keyring = keyring

    def enforced(self, handlers: Handlers) -> Handlers:
        guarded = {method: self._guard(method, handler) for method, handler in handlers.items()}
        return {**guarded, methods.IDENTIFY: self._identify}

    def _caller(self) -> str | None:
        """The id of its key, unless it may do anything."""
        offered = channels.credential.get()
        if any(hmac.compare_digest(offered.encode(errors="replace"), each) for each in self._unrestricted):
            return None
        if key_id := access.bearer_of(self._client_token, offered):
            return key_id
        raise Unauthenticated("the server refused the call: the credential is not one that it accepts")

    async def _identify(self, _: Empty) -> AccessKey:
        return await self._keyring.require(key_id) if (key_id := self._caller()) else AccessKey()

    def _guard(self, method: _Call, handler: _Handler) -> _Handler:
        scoped = self._stream if method.reply_streams else self._answer

        def guard(request: Any) -> Any:
            return (
                scoped(key_id, method, handler, request) if (key_id := self._caller()) else handler(request)
            )

        return guard

    async def _answer(self, key_id: str, method: _Call, handler: _Handler, request: Any) -> Any:
        key = await self._keyring.require(key_id)
        if method is methods.LIST_BUCKETS:
            return await (_own_buckets(key.buckets, handler, request) if key.buckets else handler(request))
        if method in _BATCH_FIELDS:
            return await _own_items(key, method, handler, request)
        return await handler(self._admitted(key, method, request))

    async def _stream(
        self, key_id: str, method: _Call, handler: _Handler, request: Any
    ) -> AsyncIterator[Any]:
        key = await self._keyring.require(key_id)
        async with aclosing(handler(self._admitted(key, method, request))) as replies:
            async for reply in replies:
                await self._keyring.require(key_id)
                yield reply

    def _admitted(self, key: AccessKey, method: _Call, request: Any) -> Any:
        if method.request_streams:
            return self._admitted_each(key, method, request)
        if denial := objection(key, method, request):
            raise denial
        return request

    async def _admitted_each(
        self, key: AccessKey, method: _Call, stream: AsyncIterator[Any]
    ) -> AsyncIterator[Any]:
        """Only the first message says what a call is about."""
        is_first = True
        async for request in stream:
            if is_first and (denial := objection(key, method, request)):
                raise denial
            is_first = False
            await self._keyring.require(key.id)
            yield request


async def _own_items(key: AccessKey, method: _Call, handler: _Handler, request: Any) -> pb.Outcomes:
    """Each item of a batch is refused by itself."""
    field = _BATCH_FIELDS[method]
    items = getattr(request, field)
    checks.check_count(items)
    denials = [objection(key, method, item) for item in items]
    if any(denials):
        request = type(request)(**{field: [item for item, no in zip(items, denials, strict=True) if not no]})
    answers, reply = iter((await handler(request)).outcomes), pb.Outcomes()
    for denial in denials:
        if (outcome := checks.outcome_of(denial) if denial else next(answers, None)) is None:
            break
        reply.outcomes.append(outcome)
    return reply


async def _own_buckets(
    buckets: Sequence[str],
    handler: Callable[[pb.ListRequest], Awaitable[pb.ListReply]],
    request: pb.ListRequest,
) -> pb.ListReply:
    """No other name may show, not even as the place where a page ends."""
    reply, limit = pb.ListReply(), checks.page_size(request.limit)
    for bucket in buckets:
        if bucket.startswith(request.prefix) and bucket > request.start_after:
            if len(reply.objects) == limit:
                reply.next_start_after = reply.objects[-1].key
                break
            found = (await handler(pb.ListRequest(prefix=bucket, limit=1))).objects
            reply.objects.extend(each for each in found if each.key == bucket)
    return reply
