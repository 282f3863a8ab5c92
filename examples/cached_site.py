"""A web application whose workers share a cache, for its pictures and for a rate limit.

CACHE_DIRECTORY=avatars gunicorn --workers 4 --chdir examples 'cached_site:create_app()'
python examples/cached_site.py CACHE_DIRECTORY    # makes some requests of its own
"""

import hashlib
import os
import sys
import time

from flask import Flask, abort, request

from bloomguard.cache import Cache

REQUESTS_A_MINUTE = 600


def create_app(directory=None):
    app = Flask(__name__)
    cache = app.extensions["cache"] = Cache(directory or os.environ["CACHE_DIRECTORY"], 2**26)

    @cache.memoize("avatar", expire=24 * 3600)
    def draw(name):
        cache.incr("drawn")
        bits = hashlib.pbkdf2_hmac("sha256", name.encode(), b"avatar", 200)  # the slow part
        cells = (f"M{n % 5} {n // 5}h1v1h-1z" for n in range(25) if bits[n] % 2)
        path = f'<path d="{"".join(cells)}"/>'
        return f'<svg xmlns="http://www.w3.org/200/svg" viewBox="0 0 5 5">{path}</svg>'

    @app.before_request
    def limit_the_rate():
        key = ("requests", request.remote_addr or "", int(time.time() / 60))
        cache.add(key, 0, expire=120)
        if cache.incr(key) > REQUESTS_A_MINUTE:
            abort(429)

    @app.get("/avatar/<name>")
    def avatar(name):
        return draw(name), {"Content-Type": "image/svg+xml"}

    return app


def main(directory):
    app = create_app(directory)
    with app.extensions["cache"] as cache:
        cache.guard.wait_ready()  # only so that the count below includes the first lookups
        cache["drawn"], client = 0, app.test_client()
        for number in range(200):
            visitor = {"REMOTE_ADDR": f"192.0.2.{number % 100}"}
            response = client.get(f"/avatar/user{number % 50}", environ_base=visitor)
            assert response.status_code == 200
        skipped = cache.guard.stats()["entries"].skipped
        print(f"200 requests, {cache['drawn']} drawn, {skipped} reads skipped")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
