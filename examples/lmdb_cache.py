"""A read-through cache on LMDB. Finding out that something is not cached costs no disk read.

python examples/lmdb_cache.py CACHE_DIRECTORY
"""

import functools
import hashlib
import sys

import bloomguard.lmdb as lmdb


def cached(env):
    """Keep the results of a function from bytes to bytes in `env`."""

    def decorate(compute):
        @functools.wraps(compute)
        def read_through(key):
            value = env.get(key)
            if value is None:
                value = compute(key)
                env.put(key, value)
            return value

        return read_through

    return decorate


def main(directory):
    with lmdb.open(directory, map_size=2**30, sync=False) as env:
        env.guard.wait_ready()  # only so that the count below includes the first lookups
        computed = []

        @cached(env)
        def slow_digest(key):
            computed.append(key)
            return hashlib.pbkdf2_hmac("sha256", key, b"example", 200)

        requests = [b"page-%d" % (number % 500) for number in range(2000)]
        for key in requests:
            slow_digest(key)
        skipped = env.guard.stats()["main"].skipped
        print(f"{len(requests)} requests, {len(computed)} computed, {skipped} reads skipped")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
