"""What the store's users do, through the real client. Every answer goes into the history."""

import hashlib
from contextlib import contextmanager, suppress

from rackmsr import DataLoss, NoSpace, NotFound, PreconditionFailed, RackmsrError, Unreachable
from tests.simulator import curators
from tests.simulator.judge.model import Operation, Outcome, short
from tests.simulator.judge.violations import Kind
from tests.simulator.world.cluster import CHUNK_BYTES

# Some are fought over, and some lie untouched through many faults.
KEYS = {
    f"{folder}/{name}": 1 / rank
    for rank, (folder, name) in enumerate(zip("aabbaabb", "stuvwxyz", strict=True), 1)
}
# Under the time for which a put's client may do nothing.
_LONGEST_PAUSE_SECONDS = 240


class User:
    def __init__(self, run, name):
        self._run = run
        self._name = name
        self._rng = run.rng_for(name)
        self._store = run.cluster.client(name)
        # By key, the ETag that this user last saw.
        self._seen = {}

    def work(self):
        run, rng, think_seconds = self._run, self._rng, self._run.setup.think_seconds
        deeds = {self.put: 6, self.delete: 4, self.get: 5, self.stat: 1, self.list: 1, self.upload: 2}
        deeds |= {self.put_many: 1, self.delete_many: 1, self.get_many: 1}
        weights = [weight * run.liking(deed.__name__) for deed, weight in deeds.items()]
        while True:
            if rng.random() < run.setup.race_share:
                beat = int(run.scheduler.now / think_seconds) + 1
                key = self._key(run.rng_for(f"race {beat}"))
                seconds = beat * think_seconds - run.scheduler.now + rng.uniform(0, 0.01)
            else:
                key, seconds = self._key(rng), rng.expovariate(1 / think_seconds)
            if not run.pause(seconds):
                return
            rng.choices(list(deeds), weights)[0](key)

    def trickle(self):
        """One long put after another. With a lull, one lasts right through it."""
        run, rng = self._run, self._rng
        while run.pause(rng.uniform(0, run.setup.storm_seconds / 2)):
            seconds = rng.uniform(0.2, 1.5) * run.setup.storm_seconds
            if run.scheduler.now < run.lull_start < run.scheduler.now + seconds:
                seconds += run.setup.lull_seconds
            size = max(rng.randint(2, 4) * run.cluster.scheme.segment_bytes, 4 * CHUNK_BYTES)
            chunks = max(size // CHUNK_BYTES, int(seconds / _LONGEST_PAUSE_SECONDS) + 1)
            self._put_slowly(self._key(rng), rng.randbytes(chunks * CHUNK_BYTES), seconds / chunks)

    def put(self, key):
        data, condition = self._content(), self._condition(key)
        with self._writing("put", key, self._remember(data), condition) as acknowledge:
            acknowledge(self._store.put(key, data, **condition))

    def delete(self, key):
        condition = self._condition(key)
        condition.pop("if_absent", None)
        with self._writing("delete", key, None, condition) as acknowledge:
            acknowledge(self._store.delete(key, **condition))

    def get(self, key, *, whole=False):
        """Returns the error, if it could not be read."""
        offset, length, rng = 0, None, self._rng
        if not whole and rng.random() < 0.5:
            offset = rng.randint(0, len(self._run.contents.get(self._seen.get(key), b"")))
            length = rng.choice([None, rng.randint(0, 3 * self._run.cluster.scheme.geometry.stripe_bytes)])
        slow = not whole and rng.random() < 0.1
        try:
            with self._reading("get", [key]) as saw, suppress(NotFound):
                reader = None
                reader = self._store.read(key, offset, length)
                saw[key] = reader.info.etag
            if reader:
                self._check_bytes(reader, offset, length, slow)
        except RackmsrError as error:
            if isinstance(error, DataLoss):
                self._run.violate(Kind.WRONG_ANSWER, str(error), key)
            return error
        return None

    def put_many(self, key):
        items = {each: self._rng.randbytes(self._rng.randint(0, 700)) for each in self._several(key)}
        self._batch(
            "put", {each: self._remember(data) for each, data in items.items()}, self._store.put_many, items
        )

    def delete_many(self, key):
        keys = self._several(key)
        self._batch("delete", dict.fromkeys(keys), self._store.delete_many, keys)

    def get_many(self, key):
        keys, etags = self._several(key), {}
        with self._run.admitted():
            start, results = self._run.scheduler.now, self._store.get_many(keys)
        for each, result in results.items():
            if isinstance(result, bytes):
                # The same bytes may have been put whole and in parts, and then do not tell which they are.
                if len(found := [etag for etag, data in self._run.contents.items() if data == result]) == 1:
                    etags[each] = found[0]
                elif not found:
                    self._run.violate(Kind.WRONG_ANSWER, f"bytes of {each} that nobody put", each)
            elif isinstance(result, NotFound):
                etags[each] = None
            elif isinstance(result, DataLoss):
                self._run.violate(Kind.WRONG_ANSWER, str(result), each)
        self._enter_reads("batch get", start, etags, etags)

    def stat(self, key):
        with suppress(RackmsrError), self._reading("stat", [key]) as saw, suppress(NotFound):
            saw[key] = self._store.stat(key).etag

    def list(self, key):
        prefix, limit, after = key[: self._rng.choice([0, 2])], self._rng.randint(1, 5), ""
        keys, listed = [each for each in KEYS if each.startswith(prefix)], []
        with suppress(RackmsrError), self._reading("list", keys) as saw:
            while not listed or after:
                page = self._store.list_page(prefix, start_after=after, limit=limit)
                ours = [found for found in page.objects if found.key < curators.PREFIX]
                saw |= {found.key: found.etag for found in ours}
                listed.append([found.key for found in ours])
                after = page.next_start_after if ours == page.objects else ""
            if (names := [name for page in listed for name in page]) != sorted(saw.keys() & keys):
                self._run.violate(Kind.WRONG_ANSWER, f"the listing of {prefix!r} is {names}")

    def upload(self, key):
        rng, uploads, parts = self._rng, self._store.uploads, {}
        empty = rng.random() < 0.1
        with suppress(RackmsrError):
            upload_id = self._call("create upload", key, uploads.create).upload_id

            def add_part(number, data):
                self._call(f"put part {number} of", key, uploads.put_part, upload_id, number, data)
                parts[number] = data

            for _ in range(rng.randint(1, 3)):
                add_part(rng.randint(1, 3), b"" if empty else self._content())
                self._run.pause(rng.expovariate(1 / self._run.setup.think_seconds))
            if rng.random() < 0.2:
                self._call("abort upload", key, uploads.abort, upload_id)
            elif self._complete(key, upload_id, parts) and self._run.strikes("upload-reused", rng):
                add_part(4, self._content())
                self._complete(key, upload_id, parts)

    def _complete(self, key, upload_id, parts):
        ordered = sorted(parts.items())
        digests = [hashlib.md5(data) for _, data in ordered]
        etag = f"{hashlib.md5(b''.join(each.digest() for each in digests)).hexdigest()}-{len(parts)}"
        self._run.contents[etag] = b"".join(data for _, data in ordered)
        listed = [(number, each.hexdigest()) for (number, _), each in zip(ordered, digests, strict=True)]
        condition = self._condition(key)
        with self._writing("complete", key, etag, condition) as acknowledge:
            acknowledge(self._store.uploads.complete(key, upload_id, listed, **condition))
            return True
        return False

    def _put_slowly(self, key, data, pause_seconds):
        def chunks():
            for start in range(0, len(data), CHUNK_BYTES):
                yield data[start : start + CHUNK_BYTES]
                self._run.wait(pause_seconds)

        started = self._run.scheduler.now
        with self._writing("long put", key, self._remember(data), {}) as acknowledge:
            acknowledge(self._store.put(key, chunks()))
            self._run.counts["answer", "long put, over an hour: done"] += (
                self._run.scheduler.now - started > 3600
            )

    def _check_bytes(self, reader, offset, length, slow):
        key, position = reader.info.key, 0
        wanted = self._run.contents.get(reader.info.etag, b"")[offset:][:length]
        with reader:
            for chunk in reader:
                if chunk != wanted[position : position + len(chunk)]:
                    break
                position += len(chunk)
                if slow:
                    self._run.wait(self._rng.uniform(0, 15))
        if position != len(wanted) or reader.length != len(wanted):
            self._run.violate(Kind.WRONG_ANSWER, f"byte {offset + position} of {key} or one after it", key)

    def _several(self, key):
        return list(dict.fromkeys([key, *(self._key(self._rng) for _ in range(self._rng.randint(1, 5)))]))

    def _batch(self, verb, etags, call, argument):
        with self._run.admitted():
            operations = {
                key: self._begin_write(f"batch {verb}", key, etag, {}) for key, etag in etags.items()
            }
            results = call(argument)
        for key, result in results.items():
            if isinstance(result, Exception) and not isinstance(result, RackmsrError):
                raise result
            self._end_write(f"batch {verb}", operations[key], result)

    def _key(self, rng):
        return rng.choices(list(KEYS), list(KEYS.values()))[0]

    def _content(self):
        scheme, rng = self._run.cluster.scheme, self._rng
        edge = rng.choice([scheme.geometry.stripe_bytes, scheme.segment_bytes]) + rng.randint(-1, 1)
        sizes = [0, rng.randint(8, 500), edge, rng.randint(8, 3 * scheme.segment_bytes)]
        return rng.randbytes(rng.choices(sizes, [1, 12, 3, 4])[0])

    def _remember(self, data):
        self._run.contents[etag := hashlib.md5(data).hexdigest()] = data
        return etag

    def _condition(self, key):
        if self._rng.random() < 0.6:
            return {}
        return {"if_etag": self._seen[key]} if self._seen.get(key) else {"if_absent": True}

    def _call(self, verb, key, function, *arguments):
        with self._run.admitted():
            result = function(key, *arguments)
        self._run.trace.add("client", f"{self._name}: {verb} {key}: done", key)
        return result

    @contextmanager
    def _reading(self, verb, keys):
        """The block notes the ETag of each key that it finds."""
        run, saw = self._run, {}
        with run.admitted():
            start = run.scheduler.now
            yield saw
        self._enter_reads(verb, start, keys, saw)

    def _enter_reads(self, verb, start, keys, saw):
        run = self._run
        run.counts["answer", f"{verb}: done"] += 1
        for key in keys:
            self._seen[key] = etag = saw.get(key)
            text = f"{verb} {key} saw {short(etag)}"
            run.history.append(
                Operation(key, text, start, False, etag, outcome=Outcome.DONE, end=run.scheduler.now)
            )
            run.trace.add("client", f"{self._name}: {text}", key if verb != "list" else None)

    @contextmanager
    def _writing(self, verb, key, etag, condition):
        """The block passes what the call returned to the function that it is given."""
        results = []
        with self._run.admitted():
            operation = self._begin_write(verb, key, etag, condition)
            try:
                yield results.append
            except RackmsrError as error:
                results.append(error)
        self._end_write(f"{verb}{', conditional' if condition else ''}", operation, results[0])

    def _begin_write(self, verb, key, etag, condition):
        terms = (
            " if absent"
            if "if_absent" in condition
            else f" if {short(condition['if_etag'])}"
            if condition
            else ""
        )
        text = f"{verb} {key}{f' = {short(etag)}' if etag else ''}{terms}"
        self._run.history.append(
            operation := Operation(key, text, self._run.scheduler.now, True, etag, **condition)
        )
        return operation

    def _end_write(self, verb, operation, result):
        run, key, etag = self._run, operation.key, operation.etag
        error = result if isinstance(result, RackmsrError) else None
        if not error:
            self._seen[key] = etag
            if result and (result.etag, result.size) != (etag, len(run.contents[etag])):
                said = f"{operation.text} was acknowledged as {result.size} bytes, {result.etag}"
                run.violate(Kind.WRONG_ANSWER, said, key)
        operation.outcome, operation.end = _outcome(error), run.scheduler.now
        operation.text += f": {type(error).__name__ if error else 'done'}"
        run.counts["answer", f"{verb}: {operation.outcome}"] += 1
        why = f" ({str(error)[:70]})" if operation.outcome in (Outcome.REFUSED, Outcome.UNANSWERED) else ""
        took = operation.end - operation.start
        run.trace.add("client", f"{self._name}: {operation.text} after {took:.3f} s{why}", key)
        # With no failed node among its reasons, room was all that it lacked.
        if not etag and isinstance(error, NoSpace) and "catalog" not in str(error) and _only_full(error):
            run.violate(Kind.DELETE_NEEDS_ROOM, str(error), key, operation.start - 60)


def _only_full(error):
    return all(cause.endswith("disk is full") for cause in str(error).partition("(")[2][:-1].split("; "))


def _outcome(error):
    if error is None:
        return Outcome.DONE
    if isinstance(error, Unreachable):
        return Outcome.UNANSWERED
    if isinstance(error, NotFound) and "no object" in str(error):
        return Outcome.NOT_FOUND
    if isinstance(error, PreconditionFailed) and ("exists already" in str(error) or "ETag" in str(error)):
        return Outcome.CONDITION_FAILED
    return Outcome.REFUSED
