"""The same random history on a guarded store and on a plain one gives the same answers."""

import itertools
import tempfile
from pathlib import Path

import lmdb
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import bloomguard.lmdb as guarded
from bloomguard.lmdb._files.filter_file import FilterFile
from tests.lmdb.helpers import keys, total_skipped

KEYS = keys(b"key", 12)
NAMES = {None: {}, b"plain": {}, b"sets": {"dupsort": True}}
WRITES = {
    "put": lambda txn, db, key: txn.put(key, b"1", db=db),
    "put if new": lambda txn, db, key: txn.put(key, b"2", overwrite=False, db=db),
    "put no duplicate": lambda txn, db, key: txn.put(key, b"1", dupdata=False, db=db),
    "append": lambda txn, db, key: txn.put(key, b"3", append=True, db=db),
    "replace": lambda txn, db, key: txn.replace(key, b"4", db=db),
    "putmulti": lambda txn, db, key: txn.cursor(db).putmulti([(key, b"5"), (KEYS[0], b"5")]),
    "putmulti lazily": lambda txn, db, key: txn.cursor(db).putmulti(iter([(key, b"6")])),
    "cursor put": lambda txn, db, key: txn.cursor(db).put(bytearray(key), b"7"),
    "put if absent": lambda txn, db, key: txn.get(key, db=db) or txn.put(key, b"8", db=db),
    "empty": lambda txn, db, key: db.flags()["dupsort"] and txn.drop(db, delete=False),
    "delete": lambda txn, db, key: txn.delete(key, db=db),
    "pop": lambda txn, db, key: txn.pop(key, db=db),
}
any_key, any_name = st.sampled_from(KEYS), st.sampled_from(list(NAMES))
any_write = st.sampled_from(list(WRITES))


class Side:
    def __init__(self, module, engine, **options):
        self.directory = tempfile.TemporaryDirectory()
        self.module = module
        self.options = {"max_dbs": 2, "sync": False, "lib_version": engine, **options}
        self.open()

    def open(self):
        self.env = self.module.open(self.directory.name, **self.options)
        self.dbs = {name: self.env.open_db(name, **flags) for name, flags in NAMES.items()}
        self.writers, self.readers = [], []

    def begin(self):
        parent = self.writers[-1] if self.writers else None
        self.writers.append(self.env.begin(parent=parent, write=True))

    def write(self, how, name, key):
        if self.writers:
            return WRITES[how](self.writers[-1], self.dbs[name], key)
        with self.env.begin(write=True) as txn:
            return WRITES[how](txn, self.dbs[name], key)

    def answers(self):
        with self.env.begin() as fresh:
            txns = [fresh, *self.readers, *self.writers[-1:]]
            dbs = self.dbs.values()
            one_by_one = [[txn.get(key, db=db) for db in dbs for key in KEYS] for txn in txns]
            return one_by_one + [txn.cursor(db).getmulti(KEYS) for txn in txns for db in dbs]


class TwoStores(RuleBasedStateMachine):
    def __init__(self, outsider, skips):
        super().__init__()
        self.outsider, self.skips, self.sides = outsider, skips, []

    @initialize(engine=st.sampled_from([0, 1]), keys_held=st.sampled_from([1, 100]))
    def open(self, engine, keys_held):
        self.ours, self.plain = Side(guarded, engine, background=False), Side(lmdb, engine)
        self.ours.env._filters.keys_held = keys_held
        self.sides = [self.ours, self.plain]
        for name, key in itertools.product(NAMES, KEYS[::2]):
            self.write("put", name, key)
        self.ours.env.guard.rebuild()

    @rule(how=any_write, name=any_name, key=any_key)
    def write(self, how, name, key):
        assert self.ours.write(how, name, key) == self.plain.write(how, name, key)

    @precondition(lambda self: len(self.ours.writers) < 3)
    @rule()
    def begin_or_nest(self):
        for side in self.sides:
            side.begin()

    @precondition(lambda self: self.ours.writers)
    @rule(end=st.sampled_from(["commit", "abort"]))
    def end(self, end):
        for side in self.sides:
            getattr(side.writers.pop(), end)()

    @precondition(lambda self: not self.ours.writers)
    @rule(module=st.sampled_from(["lmdb", "guarded"]), name=any_name, key=any_key)
    def write_in_another_process(self, module, name, key):
        self.outsider.open(module, self.ours.directory.name, map_size=0).put(key, name)
        self.outsider.run("env.close()")
        with self.plain.env.begin(self.plain.dbs[name], write=True) as txn:
            txn.put(key, b"value")

    @precondition(lambda self: not self.ours.writers and not self.ours.readers)
    @rule()
    def delete_the_filter_files(self):
        for file in Path(self.ours.directory.name).glob("bloomguard.*"):
            file.unlink()

    @rule()
    def rebuild_in_another_process(self):
        self.outsider.open("guarded", self.ours.directory.name, map_size=0, readonly=True)
        self.outsider.run("[env.open_db(name) for name in env.dbs()]")
        self.outsider.run("env.guard.rebuild(); env.close()")

    @rule(name=any_name, key=any_key)
    def keep_a_snapshot_then_delete(self, name, key):
        for side in self.sides:
            side.readers = [*side.readers[-1:], side.env.begin()]
        self.write("delete", name, key)

    @rule(how=any_write, name=any_name, key=any_key, write_meanwhile=st.booleans())
    def rebuild(self, how, name, key, write_meanwhile):
        writes = [(how, name, key)] * write_meanwhile
        self.ours.env.guard.rebuild(progress=lambda *_: writes and self.write(*writes.pop()))

    @precondition(lambda self: not self.ours.writers and not self.ours.readers)
    @rule()
    def compact(self):
        self.ours.env.guard.compact()

    @rule()
    def reopen(self):
        self.skips.append(total_skipped(self.ours.env))
        for side in self.sides:
            side.env.close()
            side.open()

    @invariant()
    def answers_agree(self):
        expected = self.plain.answers()
        assert self.ours.answers() == expected, "the answers differ"
        env, dbs = self.ours.env, self.ours.dbs.values()
        assert [env.get(key, db=db) for db in dbs for key in KEYS] == expected[0]

    def teardown(self):
        for side in self.sides:
            if side is self.ours:
                self.skips.append(total_skipped(side.env))
            side.env.close()
            side.directory.cleanup()


def run_histories(outsider, examples):
    skips = []
    options = settings(
        max_examples=examples,
        stateful_step_count=30,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: TwoStores(outsider, skips), settings=options)
    return sum(skips)


def test_guarded_and_plain_stores_agree(peer):
    assert run_histories(peer, examples=40) > 6000


def test_they_disagree_without_the_proof(peer, monkeypatch):
    monkeypatch.setattr(FilterFile, "since", 0)
    with pytest.raises(AssertionError, match="the answers differ"):
        run_histories(peer, examples=1000)
