"""py-lmdb's arguments, its `aio`, its types, and its place in `sys.modules`."""

import ast
import asyncio
import subprocess
import sys
from pathlib import Path

import lmdb
import lmdb.aio
import pytest

import bloomguard.lmdb as guarded
from tests.lmdb.helpers import ABSENT, ROOT, STORED, assert_guarded, total_skipped


def declared_methods():
    """(class, method, positional-only names, other names), from py-lmdb's own type stubs."""
    for owner in ast.parse(Path(lmdb.__file__).with_suffix(".pyi").read_text()).body:
        if getattr(owner, "name", None) in ("Environment", "Transaction", "Cursor", "_Database"):
            methods = [node for node in owner.body if isinstance(node, ast.FunctionDef)]
            for method in {method.name: method for method in methods[::-1]}.values():
                fixed, named = method.args.posonlyargs, method.args.args + method.args.kwonlyargs
                names = [argument.arg for argument in fixed + named][1:]
                if names or not method.name.startswith("__"):
                    by_position = len(names) if method.name == "_iter_from" else len(fixed[1:])
                    yield owner.name, method.name, names, by_position


def outcome_of(module, directory, owner, method, names, by_position, style):
    """Call the method on a new store. Returns its result or error, and the store's contents."""
    (directory / "copy").mkdir(parents=True)
    env = module.open(str(directory / "store"), max_dbs=2, sync=False)
    db = env.open_db(b"named", dupsort=True)
    with env.begin(db, write=True) as txn:
        txn.cursor().putmulti([(b"a", b"1"), (b"k", b"1"), (b"k", b"2")])
    if module is guarded:
        env.guard.rebuild()
    txn = env.begin(db, write=owner in ("Transaction", "Cursor") and method != "__new__")
    cursor = txn.cursor()
    cursor.set_key(b"k")
    with (directory / "file").open("wb") as file:
        needed = {"key": b"k", "k": b"k", "value": b"3", "env": env, "fd": file.fileno()}
        needed |= {"path": str(directory / "copy"), "items": [(b"n", b"1")]}
        needed |= {"keys": [b"k", b"no", b"a"] if method == "getmulti" else True}
        usual = {"db": db, "txn": txn, "parent": None, "default": "default", "mode": 0o700}
        usual |= {"map_size": 2**24, "max_readers": 9, "lib_version": 0, "dupfixed_bytes": 1}
        values = [
            needed.get(name, None if style == "None" else usual.get(name, style != "False"))
            for name in names
        ]
        split = len(names) if style == "positions" else by_position
        selves = {"Environment": env, "Transaction": txn, "Cursor": cursor, "_Database": db}
        call = getattr(module, owner) if method == "__new__" else getattr(selves[owner], method)
        try:
            result = call(*values[:split], **dict(zip(names[split:], values[split:], strict=True)))
            result = comparable(result, directory)
        except (lmdb.Error, TypeError, ValueError) as error:
            result = type(error)
    txn.__exit__(None, None, None)
    contents = None
    if (owner, method) != ("Environment", "close") and method != "drop":
        with env.begin(db) as reader:
            contents = [(key, reader.get(key)) for key in reader.cursor().iternext_nodup()]
    env.close()
    return result, contents


def comparable(result, directory):
    if type(result).__name__.strip("_") in ("Environment", "Transaction", "Cursor", "Database"):
        return type(result).__name__.strip("_"), getattr(result, "flags", dict)()
    if isinstance(result, str):
        return result.replace(str(directory), "")
    return list(result) if hasattr(result, "__next__") else result


@pytest.mark.parametrize("declared", list(declared_methods()), ids=lambda one: ".".join(one[:2]))
def test_every_argument_by_position_by_name_and_as_none(declared, tmp_path):
    for style in ["positions", "True", "False", "None"] if declared[2] else ["positions"]:
        ours, plain = (
            outcome_of(module, tmp_path / style / module.__name__, *declared, style)
            for module in (guarded, lmdb)
        )
        assert ours == plain, style


@pytest.mark.parametrize("module", ["ours", "py-lmdb's"])
def test_aio(module, path, open_guarded):
    env = open_guarded(path)
    env.guard.rebuild()
    aio = guarded.aio if module == "ours" else lmdb.aio

    async def use():
        wrapped = aio.wrap(env)
        async with wrapped.begin(write=True) as txn:
            await txn.put(b"new", b"v")
        async with wrapped.begin() as txn, txn.cursor() as cursor:
            found = await asyncio.gather(*map(txn.get, [b"new", *ABSENT]))
            return found, await cursor.iternext(values=False), await wrapped.get(STORED[0])

    stored = sorted([b"new", *STORED])
    assert asyncio.run(use()) == ([b"v"] + [None] * len(ABSENT), stored, b"value")
    assert total_skipped(env) > 0.9 * len(ABSENT)
    assert_guarded(env)


def test_py_lmdbs_aio_still_wraps_its_own_environments(env, tmp_path):
    with lmdb.open(str(tmp_path / "plain")) as plain:
        wrapped = lmdb.aio.wrap(plain)
        assert type(wrapped) is lmdb.aio.AsyncEnvironment
        assert asyncio.run(wrapped.stat()) == plain.stat()


STAND_IN = """
import asyncio, pickle, sys, time
sys.modules["lmdb"] = guarded
import lmdb.aio, lmdb.tool, zict
mapping = zict.LMDB(path)
mapping.update({str(n): b"v" for n in range(100)})
while not mapping.db._main._filter.lookup_counts().skipped:
    assert mapping.get("absent") is None
mapping["new"] = b"v"
assert asyncio.run(lmdb.aio.wrap(mapping.db).stat())["entries"] == 101
assert type(pickle.loads(pickle.dumps(lmdb.MapFullError("full")))) is lmdb.MapFullError
result = mapping["new"], mapping["7"], "absent" in mapping, mapping.db.guard.stats()["main"].state
"""


def test_standing_in_for_a_library_that_imports_lmdb(tmp_path, peer):
    peer.run(f"path = {str(tmp_path / 'zict')!r}")
    assert peer.run(STAND_IN) == (b"v", b"v", False, "ready")


TYPED = """
from typing import assert_type
import bloomguard.lmdb as lmdb
from bloomguard import BaseGuard

def count(txn: lmdb.Transaction[bytes], db: lmdb._Database) -> int:
    return txn.stat(db)["entries"]

with lmdb.open("store", 2**30, error_rate=0.001) as env:
    guard: BaseGuard = env.guard
    assert_type(env.get(b"k"), bytes | None)
    assert_type(env.get_many([b"k"], 0), list[bytes | int])
    assert_type(env.begin().get(b"k"), bytes | None)
    assert_type(env.begin(buffers=True).cursor().key(), memoryview)
    assert_type(lmdb.aio.wrap(env), lmdb.aio.AsyncEnvironment)
    count(env.begin(), env.open_db())
    env.begin(write=True).put("a", "b")  # type: ignore[arg-type]
    env.put("a", b"b")  # type: ignore[arg-type]
lmdb.open("store", mapsize=1)  # type: ignore[call-arg]
lmdb.NoSuchError  # type: ignore[attr-defined]
"""


@pytest.mark.slow
def test_types_are_py_lmdbs(tmp_path):
    pytest.importorskip("mypy")
    errors = "".join(f"lmdb.{name}\n" for name in guarded.__all__)
    (tmp_path / "program.py").write_text(TYPED + errors)
    options = ["--strict", "--follow-imports=silent", "--config-file="]
    command = [sys.executable, "-m", "mypy", *options, tmp_path / "program.py"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
