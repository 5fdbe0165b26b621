"""Gets that share a call must not share an answer, or an error."""

from concurrent.futures import ThreadPoolExecutor

from rackmsr import Client, NotFound, Unreachable
from tests.harness import TINY
from tests.support import content


def test_each_thread_gets_its_own_answer(start_cluster):
    cluster = start_cluster(**TINY)
    # Some soon fill a reply, some are too large for one, and some are not there.
    sizes = [0, 10, 20, 30, 40, 50, 250_000, 300_000] * 8
    objects = {f"key{number}": content(size, number) for number, size in enumerate(sizes)}
    cluster.client.put_many(objects)
    keys = [*objects, *(f"absent{number}" for number in range(8))] * 4

    def get(key):
        try:
            return store.get(key)
        except (NotFound, Unreachable) as error:
            return type(error), key in str(error)

    with Client.open(cluster.dir, retry_seconds=0) as store, ThreadPoolExecutor(32) as pool:
        assert list(pool.map(get, keys)) == [objects.get(key, (NotFound, True)) for key in keys]
        calls = 'rackmsr_request_seconds_count{coordinator="coordinator0",method="GetMany",status="OK"} '
        assert float(store.metrics().partition(calls)[2].split()[0]) < len(keys)
        cluster.fault("kill", "coordinator0")
        assert set(pool.map(get, keys)) == {(Unreachable, False)}
