"""The calls of the Store service that take many keys at once."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from xxhash import xxh3_64_intdigest

from rackmsr_coordinator.api import checks
from rackmsr_coordinator.catalog.keys.commits import Change
from rackmsr_coordinator.journal.committer import Committer
from rackmsr_coordinator.members.roster import Roster
from rackmsr_coordinator.objects.budget import Budget
from rackmsr_coordinator.objects.reading import Found, Reads
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument, RackmsrError
from rackmsr_proto.keys import check_key
from rackmsr_proto.rpc import methods
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime.randomness import Randomness
from rackmsr_proto.v1 import store_pb2 as pb

log = logging.getLogger(__name__)

T = TypeVar("T")
Result = TypeVar("Result")

# Of a write in memory at once: as it came, parsed, in its entry, and on the way to the journals.
_COPIES = 5


class BatchService:
    def __init__(
        self, roster: Roster, reads: Reads, committer: Committer, budget: Budget, randomness: Randomness
    ) -> None:
        self._roster = roster
        self._reads = reads
        self._committer = committer
        self._budget = budget
        self._randomness = randomness

    def handlers(self) -> Handlers:
        return {methods.PUT_MANY: self.put, methods.GET_MANY: self.get, methods.DELETE_MANY: self.delete}

    async def put(self, request: pb.PutManyRequest) -> pb.Outcomes:
        def prepare(put: pb.PutRequest) -> Change:
            change = checks.begin_put(put, self._randomness)
            change.contents = data = put.data
            if change.part or len(data) > limits.SMALL_OBJECT_BYTES:
                raise InvalidArgument(
                    f"a batch takes whole objects of up to {limits.SMALL_OBJECT_BYTES:,} bytes"
                )
            checks.finish_put(change.version, put.finish, len(data), xxh3_64_intdigest(data))
            return change

        return await self._write(request.puts, prepare, "put", request.ByteSize())

    async def delete(self, request: pb.DeleteManyRequest) -> pb.Outcomes:
        def prepare(delete: pb.DeleteRequest) -> Change:
            check_key(delete.key)
            return checks.deletion(delete.key, delete, self._randomness)

        return await self._write(request.deletes, prepare, "deleted", request.ByteSize())

    async def get(self, request: pb.Keys) -> pb.Outcomes:
        checks.check_count(request.keys)
        most = min(len(request.keys) * limits.SMALL_OBJECT_BYTES, 2 * limits.BUNDLE_BYTES)
        async with self._budget.share(2 * most):
            await self._roster.require_catalog()
            refusals = [_attempt(check_key, key) for key in request.keys]
            valid = [key for key, refusal in zip(request.keys, refusals, strict=True) if not refusal]
            found, reply = iter(await self._reads.find_many(valid)), pb.Outcomes()
            for refusal in refusals:
                if (result := refusal or next(found, None)) is None:
                    break
                reply.outcomes.append(
                    checks.outcome_of(result) if isinstance(result, RackmsrError) else _of_found(result)
                )
            return reply

    async def _write(
        self, requests: Sequence[T], prepare: Callable[[T], Change], verb: str, size: int
    ) -> pb.Outcomes:
        checks.check_count(requests)
        async with self._budget.share(_COPIES * size):
            prepared = [_attempt(prepare, request) for request in requests]
            changes = [each for each in prepared if isinstance(each, Change)]
            await self._roster.require_catalog(retry=any(change.retry for change in changes))
            answers = iter(await self._committer.commit_each(changes) if changes else ())
        results = [each if isinstance(each, RackmsrError) else next(answers) for each in prepared]
        log.info("%s %d objects", verb, sum(not isinstance(each, RackmsrError) for each in results))
        return pb.Outcomes(
            outcomes=[
                checks.outcome_of(each) if isinstance(each, RackmsrError) else pb.Outcome(info=each)
                for each in results
            ]
        )


def _attempt(function: Callable[[T], Result], argument: T) -> Result | RackmsrError:
    try:
        return function(argument)
    except RackmsrError as error:
        return error


def _of_found(found: Found) -> pb.Outcome:
    if found.contents is None:
        return pb.Outcome(large=True)
    return pb.Outcome(
        contents=bytes(found.contents), xxh3=found.version.spans[0].xxh3 if found.contents else 0
    )
