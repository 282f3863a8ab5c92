"""A driver may send a NumPy integer as its bytes, which equal no stored key."""

import numpy
import pytest

from tests.support.models import Follow, Post, User
from tests.support.site import total


def test_missing_takes_numpy_values(site):
    guard = site.guard(User.id, User.email, (Follow.a, Follow.b), (Post.id, Post.author_id))
    ids = numpy.array([1, 404, 5], "int32")
    for given in (ids, list(ids), ids.astype("uint64")):
        assert guard.missing(User.id, given) == [404]
    assert guard.missing(User.email, numpy.array(["u1@example.com", "x"])) == ["x"]
    assert guard.missing((Follow.a, Follow.b), [(ids[0], "x"), (ids[2], "x")]) == [(5, "x")]
    assert guard.missing((Post.id, Post.author_id), numpy.array([[1, 2], [1, 1]])) == [(1, 1)]
    assert total(guard, "skipped") == 6
    guard.enabled = False
    assert guard.missing(User.id, ids) == [404]


@pytest.mark.parametrize("limit", [1e6, numpy.int64(10**6)])
def test_memory_limit_is_any_kind_of_number(open_site, limit):
    site = open_site("sqlite")
    site.guard(memory_limit=limit)
    assert site.skips()
    with pytest.raises(ValueError, match="a number of bytes"):
        site.new_guard(memory_limit="1MB")
