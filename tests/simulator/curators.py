"""Users of what S3 adds: versions, tags and bucket settings; lifecycle rules; and scoped keys."""

import hashlib
import math
from collections import defaultdict
from contextlib import suppress

from rackmsr import DataLoss, NotFound, PreconditionFailed, RackmsrError, Unauthenticated, Unreachable
from rackmsr.s3_calls import Deletion, S3Calls
from rackmsr_proto import lifecycle
from rackmsr_proto.v1.storage_pb2 import BucketSettings
from tests.simulator.judge import versions
from tests.simulator.judge.model import Outcome, short
from tests.simulator.judge.versions import NOT_FOUND, NULL, Step, Version
from tests.simulator.judge.violations import Kind

# After the keys of the other users.
PREFIX = "s3-"
_EXPIRING = f"{PREFIX}expiring"
# Each unanswered write may take effect at any time, in any order. With more, they move on to a new bucket.
_MOST_IN_DOUBT = 3
_REMOVAL_SECONDS = 5.0
_EXPIRY_SECONDS = 600


class Curators:
    def __init__(self, run):
        self._run = run
        # By bucket.
        self.steps = defaultdict(list)
        self._contents = {}
        self._expiry = Expiry(run)
        self._keys = KeyHolder(run)
        self._auditor = Curator(run, "curator-auditor", self.steps, self._contents)

    def start(self):
        for number in range(2):
            self._run.start(Curator(self._run, f"curator{number}", self.steps, self._contents).work)
        self._run.start(self._expiry.work)
        self._run.start(self._keys.work)

    def finish(self):
        self._expiry.finish()

    def audit(self):
        for bucket in self.steps:
            self._auditor.audit(bucket)
        self._keys.try_all()

    def violations(self):
        return filter(None, map(versions.judge, self.steps.values()))


class Curator:
    def __init__(self, run, name, steps, contents):
        self._run, self._name, self._steps, self._contents = run, name, steps, contents
        self._rng = run.rng_for(name)
        self._store = run.cluster.client(name)
        self._s3 = S3Calls(self._store)

    def work(self):
        run, rng, number = self._run, self._rng, 0
        deeds = {self._put: 5, self._delete: 2, self._remove: 4, self._set_tag: 3, self._get: 3}
        deeds |= {self._configure: 2, self._settings: 1, self._list: 1}
        while run.pause(rng.expovariate(1 / run.setup.think_seconds)):
            bucket = f"{PREFIX}{number}"
            over = (step for step in self._steps.get(bucket, ()) if step.end < math.inf)
            if sum(step.outcome == Outcome.UNANSWERED for step in over) >= _MOST_IN_DOUBT:
                number += 1
                continue
            with suppress(RackmsrError):
                self._create(bucket)
                seen = self._all_versions(bucket)
                key = rng.choice("xxy")
                version_id = rng.choice([NULL, *(each.id for each in seen if each.key == key)])
                rng.choices(list(deeds), list(deeds.values()))[0](bucket, key, version_id)

    def audit(self, bucket):
        try:
            self._settings(bucket)
            self._list(bucket)
            for each in self._all_versions(bucket):
                self._read(bucket, each.key, each.id)
        except RackmsrError as error:
            self._run.violate(Kind.LOST, str(error), bucket)

    def _create(self, bucket):
        if bucket not in self._steps:
            with self._run.admitted():
                try:
                    self._store.buckets.create(bucket)
                except PreconditionFailed as error:
                    if "exists already" not in str(error):
                        raise
            self._steps.setdefault(bucket, [])

    def _put(self, bucket, key, _):
        data = self._rng.randbytes(self._rng.choice([8, 300, self._rng.randint(601, 5000)]))
        etag, tag = hashlib.md5(data).hexdigest(), self._rng.choice(["", self._tag()])
        self._contents[etag] = data

        def call():
            return self._store.put(f"{bucket}/{key}", data, tags={"t": tag}).version_id or NULL

        self._do(bucket, f"put {key} = {short(etag)}#{tag}", versions.put(key, etag, tag), call, writes=True)

    def _delete(self, bucket, key, _):
        self._do(bucket, f"delete {key}", versions.delete(key), self._deleting(bucket, key, ""), writes=True)

    def _remove(self, bucket, key, version_id):
        effect, call = versions.remove(key, version_id), self._deleting(bucket, key, version_id)
        self._do(bucket, f"remove {key}@{version_id[-4:]}", effect, call, writes=True)

    def _deleting(self, bucket, key, version_id):
        def call():
            [result] = self._s3.delete_each([Deletion(f"{bucket}/{key}", version_id)])
            if isinstance(result, RackmsrError):
                raise result
            return result.version_id or NULL

        return call

    def _set_tag(self, bucket, key, version_id):
        tag, version_id = self._tag(), self._rng.choice(["", version_id])

        def call():
            return self._s3.set_tags(f"{bucket}/{key}", {"t": tag}, version_id).etag

        effect = versions.set_tag(key, version_id, tag)
        self._do(bucket, f"tag {key}@{version_id[-4:]} #{tag}", effect, call, writes=True)

    def _configure(self, bucket, *_):
        if self._rng.random() < 0.3:
            field, change = "tags", {"tag": (tag := self._tag())}
            settings = BucketSettings(tags={"t": tag})
        else:
            field, change = "versioning", {"versioning": self._rng.choice([1, 1, 2])}
            settings = BucketSettings(**change)
        effect = versions.configure(**change)
        self._do(
            bucket, f"set {change}", effect, lambda: self._s3.configure(bucket, field, settings), writes=True
        )

    def _get(self, bucket, key, version_id):
        self._read(bucket, key, self._rng.choice(["", version_id]))

    def _read(self, bucket, key, version_id):
        def call():
            with self._store.read(f"{bucket}/{key}", version_id=version_id) as reader:
                if b"".join(reader) != self._contents.get(reader.info.etag):
                    raise DataLoss(f"{key}@{version_id} has bytes that nobody put")
                return reader.info.etag, reader.info.attributes.tags["t"]

        self._do(bucket, f"get {key}@{version_id[-4:]}", versions.get(key, version_id), call)

    def _settings(self, bucket, *_):
        def call():
            found = self._s3.settings(bucket)
            return found.versioning, found.tags.get("t", "")

        self._do(bucket, "settings", versions.settings, call)

    def _list(self, bucket, *_):
        def call():
            return [(each.key[-1], each.etag) for each in self._store.list_page(f"{bucket}/").objects]

        self._do(bucket, "list", versions.listing, call)

    def _all_versions(self, bucket):
        def call():
            found = [(each.info, each.is_latest) for each in self._s3.versions_page(f"{bucket}/").versions]
            return [(Version(i.key[-1], i.version_id or NULL, i.etag or None), latest) for i, latest in found]

        return [version for version, _ in self._do(bucket, "versions", versions.all_versions, call)]

    def _tag(self):
        return self._rng.randbytes(2).hex()

    def _do(self, bucket, text, effect, call, *, writes=False):
        run = self._run
        with run.admitted():
            self._steps[bucket].append(step := Step(bucket, text, run.scheduler.now, effect))
            try:
                step.answer, step.outcome = call(), Outcome.DONE
            except NotFound:
                step.answer, step.outcome = NOT_FOUND, Outcome.NOT_FOUND
            except RackmsrError as error:
                step.outcome = (
                    Outcome.UNANSWERED if writes and isinstance(error, Unreachable) else Outcome.REFUSED
                )
                if isinstance(error, DataLoss):
                    run.violate(Kind.WRONG_ANSWER, str(error), bucket)
                raise
            finally:
                step.end, is_list = run.scheduler.now, isinstance(step.answer, list)
                said = (
                    " ".join(str(each[0]) for each in step.answer) if is_list else step.answer or step.outcome
                )
                step.text += f": {said}"
                run.counts["answer", f"versioned bucket, {text.split()[0]}: {step.outcome}"] += 1
                run.trace.add("client", f"{self._name}: {bucket}: {step.text}", bucket)
        return step.answer


class Expiry:
    """Puts objects under rules that remove them after a day, and watches when they go."""

    def __init__(self, run):
        self._run = run
        self._store = run.cluster.client("expiry")
        self._s3 = S3Calls(self._store)
        self._has_rules = False
        # By key, when its put began.
        self._put_at = {}

    def work(self):
        run, rng = self._run, self._run.rng_for("expiry")
        rule = {"enabled": True, "expire_days": 1, "old_version_days": 1, "expire_lone_markers": True}
        while run.pause(rng.uniform(0, 20)):
            with suppress(RackmsrError), run.admitted():
                start, key = run.scheduler.now, f"{_EXPIRING}/{rng.randbytes(4).hex()}"
                self._store.put(key, rng.randbytes(rng.choice([10, 1000])))
                self._put_at[key] = start
                if not self._has_rules:
                    if rng.random() < 0.5:
                        self._s3.configure(_EXPIRING, "versioning", BucketSettings(versioning="ENABLED"))
                    self._s3.configure(_EXPIRING, "lifecycle", BucketSettings(lifecycle={"rules": [rule]}))
                    self._has_rules = True
                self._look()

    def finish(self):
        """The rules go at the end, so that the cluster can come to rest."""
        deadline = self._run.scheduler.now + _EXPIRY_SECONDS
        while self._has_rules and (left := self._look()):
            if self._run.scheduler.now > deadline:
                self._run.violate(Kind.NEVER_EXPIRED, left[0].info.key, _EXPIRING)
                break
            self._run.scheduler.sleep(15)
        with suppress(NotFound):
            self._s3.configure(_EXPIRING, "lifecycle", BucketSettings())
        self._has_rules = False
        self._run.scheduler.sleep(lifecycle.DAY_SECONDS)

    def _look(self):
        found = self._s3.versions_page(f"{_EXPIRING}/").versions
        current = {each.info.key for each in found if each.is_latest and not each.info.delete_marker}
        for key in sorted(self._put_at.keys() - current):
            self._run.counts["answer", "an object has expired"] += 1
            if (age := self._run.scheduler.now - self._put_at.pop(key)) < lifecycle.DAY_SECONDS:
                self._run.violate(Kind.EXPIRED_EARLY, f"{key} was gone after {age:.0f} s", _EXPIRING)
        return found


class KeyHolder:
    def __init__(self, run):
        self._run = run
        self._admin = run.cluster.client("key-admin")
        # By name: a client with that key, and from when it may be refused, and must be.
        self._keys = {}

    def work(self):
        run, rng = self._run, self._run.rng_for("keys")
        while run.pause(rng.uniform(0, 20)):
            valid = [name for name, (_, _, removed) in self._keys.items() if removed == math.inf]
            with suppress(RackmsrError), run.admitted():
                if valid and rng.random() < 0.6:
                    self._remove(rng.choice(valid))
                elif len(self._keys) < 6:
                    key = self._admin.keys.add(name := f"key-{rng.randbytes(4).hex()}", buckets=["a"])
                    self._keys[name] = run.cluster.client(name, key.token), math.inf, math.inf
            self.try_all()

    def try_all(self):
        run = self._run
        for name, (store, doubted, removed) in self._keys.items():
            with suppress(RackmsrError), run.admitted():
                start = run.scheduler.now
                try:
                    store.list_page("a/", limit=1)
                    is_wrong, verdict = start > removed + _REMOVAL_SECONDS, "let in"
                except Unauthenticated:
                    is_wrong, verdict = doubted == math.inf, "shut out"
                run.counts["answer", f"a scoped key is {verdict}"] += 1
                if is_wrong:
                    run.violate(Kind.WRONG_ACCESS, f"{name} was {verdict}", name)

    def _remove(self, name):
        store, now = self._keys[name][0], self._run.scheduler.now
        self._keys[name] = store, now, math.inf
        with suppress(NotFound):
            self._admin.keys.remove(name)
        self._keys[name] = store, now, self._run.scheduler.now
        self._run.trace.add("client", f"key-admin: removed {name}", name)
