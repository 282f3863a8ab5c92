"""Workers share a full cache and are killed at random: python -m tests.cache.soak DIRECTORY KILLS

Each key has one writer, which stores ever higher versions and then notes them in shared memory.
A value is wrong if it is torn, is another key's, or is older than the last one noted.
A second cache, which never evicts, shows a wrong "absent".
Prints the hits and skipped misses.
"""

import mmap
import os
import random
import signal
import sys
import time
import traceback

from bloomguard.cache import Cache

WORKERS, KEYS, LIMIT = 4, 2000, 2**21
noted = memoryview(mmap.mmap(-1, 8 * (2 * KEYS + 2 * WORKERS))).cast("Q")
begun, counts = noted[KEYS : 2 * KEYS], noted[2 * KEYS :]


def body(key, version):
    rng = random.Random(key << 32 | version)
    return rng.randbytes(int(2 ** rng.uniform(0, 14.5)))


def work(cache, roomy, worker, rng):
    skipped_before = counts[WORKERS + worker]
    while True:
        key = rng.randrange(KEYS)
        least = noted[key]
        if entry := cache.get(key):
            version, data = entry
            assert least <= version <= begun[key]
            assert data == body(key, version)
            counts[worker] += 1
        assert roomy.get(key, 0) >= least
        assert cache.get(("absent", rng.random().hex())) is None
        if key % WORKERS == worker:
            begun[key] = version = begun[key] + 1
            roomy[key] = version
            if rng.random() < 0.2:
                cache.delete(key)
            else:
                assert cache.set(key, (version, body(key, version)), rng.choice([None, 0.05]))
            noted[key] = version
        if rng.random() < 0.01:
            counts[WORKERS + worker] = skipped_before + cache.guard.stats()["entries"].skipped
        if rng.random() < 0.0002:
            rng.choice([cache.clear, cache.expire, cache.close])()


def start(*arguments):
    if not (child := os.fork()):
        try:
            work(*arguments)
        finally:
            traceback.print_exc()
            os._exit(1)
    return child


def main(directory, kills):
    rng = random.Random(22)
    caches = Cache(f"{directory}/full", LIMIT), Cache(f"{directory}/roomy")
    children, statuses = {}, []

    def stop(worker):
        os.kill(children[worker], signal.SIGKILL)
        statuses.append(os.waitpid(children.pop(worker), 0)[1])

    try:
        while len(statuses) < kills or min(sum(counts[:WORKERS]), sum(counts[WORKERS:])) <= 100:
            for worker in set(range(WORKERS)) - set(children):
                children[worker] = start(*caches, worker, random.Random(rng.random()))
            time.sleep(rng.uniform(0, 0.15))
            stop(rng.randrange(WORKERS))
            assert statuses[-1] == signal.SIGKILL
    finally:
        for worker in list(children):
            stop(worker)
    assert set(statuses) == {signal.SIGKILL}
    assert caches[0].stats().file_bytes < 2 * LIMIT + 2**24
    caches[0].clear()
    assert caches[0].stats().used_bytes == 0  # so the index had no row without its entry
    print(sum(counts[:WORKERS]), sum(counts[WORKERS:]))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
