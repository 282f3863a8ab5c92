/* DatabaseCore and TransactionCore. twin.py says the same in Python. */

typedef struct {
    PyObject_HEAD
    PyObject *filter;
} Database;

typedef struct {
    PyObject_HEAD
    PyObject *env, *raw, *db, *changes, *permit;
    long long snapshot, began_at, to_free_in;
    char is_guess; /* `snapshot` is the newest id at the start; only an "absent" needs better */
} Transaction;

static PyTypeObject DatabaseType, TransactionType;

/* The filter of `given`, or of `otherwise` for None. NULL unless that is a database handle. */
INLINE DatabaseFilter *choose(PyObject *given, PyObject *otherwise)
{
    Database *db = as(&DatabaseType, given == Py_None ? otherwise : given);
    DatabaseFilter *filter = db ? as(&FilterType, db->filter) : NULL;
    return filter && filter->raw ? filter : NULL;
}

INLINE Changes *changes_of(Transaction *txn)
{
    return txn->changes == Py_None ? NULL : as(&ChangesType, txn->changes);
}

/* The `db` argument for py-lmdb: None if `raw` was begun on this very handle. */
INLINE PyObject *handle_for(Transaction *txn, DatabaseFilter *own, DatabaseFilter *db)
{
    return db == own && txn->began_at >= db->usable_from ? Py_None : db->raw;
}

/* See snapshot_of in proof.py. A writer's id is one past its snapshot's. False on an error. */
static int settle_snapshot(Transaction *txn)
{
    PyObject *id = CALL0("id", txn->raw);
    if (id) {
        long long snapshot = PyLong_AsLongLong(id) - (changes_of(txn) != NULL);
        txn->snapshot = txn->snapshot <= snapshot + 1 ? snapshot : NEVER;
        txn->is_guess = 0;
    }
    return succeeded(id);
}

INLINE Outcome judge_in(Transaction *txn, DatabaseFilter *own, DatabaseFilter *db, PyObject *key)
{
    if (db->owner != own->owner)
        return NO_FILTER; /* py-lmdb will raise */
    Outcome outcome = judge(db, key, txn->snapshot, txn->began_at);
    if (txn->is_guess && (outcome == SKIPPED || outcome == UNSEEN_COMMIT)) {
        long long guess = txn->snapshot;
        if (!settle_snapshot(txn))
            return FAILED;
        if (txn->snapshot != guess)
            outcome = judge(db, key, txn->snapshot, txn->began_at);
    }
    Changes *changes = outcome == SKIPPED ? changes_of(txn) : NULL;
    if (changes) {
        Py_INCREF(changes);
        outcome = judge_again(changes, db, key, txn->snapshot, txn->began_at);
        Py_DECREF(changes);
    }
    return outcome;
}

/* Counts a lookup that LMDB answered with `value`, which it steals. */
static PyObject *count_answer(DatabaseFilter *db, Outcome outcome, PyObject *value, PyObject *otherwise)
{
    db->counts[outcome] += value != NULL;
    if (value == Py_None)
        Py_SETREF(value, count_misses(db, 1, outcome == FOUND) ? Py_NewRef(otherwise) : NULL);
    return value;
}

static const char *const get_parameters[] = {"key", "default", "db"};

static PyObject *transaction_get(Transaction *self, ARGUMENTS)
{
    PyObject *values[3];
    if (!parse(get_parameters, 3, values, PASS_ARGUMENTS))
        return NULL;
    DatabaseFilter *own = choose(Py_None, self->db), *db = values[2] == Py_None ? own : choose(values[2], NULL);
    if (!own || !db)
        return type_error("invalid type");
    Outcome outcome = judge_in(self, own, db, values[0]);
    if (outcome == SKIPPED) {
        db->counts[SKIPPED]++;
        return Py_NewRef(values[1]);
    }
    if (outcome == FAILED)
        return NULL;
    PyObject *passed[] = {values[0], Py_None, handle_for(self, own, db)};
    return count_answer(db, outcome, CALL_WITH("get", self->raw, passed, without_defaults(passed, 3)), values[1]);
}

typedef struct {
    enum { PUT, REPLACE, REMOVE } kind;
    Method method;
    Py_ssize_t count;
    const char *parameters[MAX_ARGUMENTS];
} Write;

/* Calls py-lmdb's put, replace, pop or delete on `raw`, and notes it. A cursor gives its `handle`;
 * a transaction gives NULL, and has it as its last argument. */
static PyObject *write_noted(Transaction *txn, PyObject *raw, PyObject *handle, Write *write, ARGUMENTS)
{
    PyObject *values[MAX_ARGUMENTS], *result = NULL;
    if (!parse(write->parameters, write->count, values, PASS_ARGUMENTS))
        return NULL;
    DatabaseFilter *own = choose(Py_None, txn->db), *db = choose(handle ? handle : values[write->count - 1], txn->db);
    if (!own || !db)
        return type_error("invalid type");
    Changes *changes = (Changes *)Py_XNewRef(changes_of(txn));
    PyObject *first = changes && write->kind != REMOVE ? note(changes, own, db, values[0]) : Py_NewRef(values[0]);
    if ((values[0] = first)) {
        if (!handle)
            values[write->count - 1] = handle_for(txn, own, db);
        result = call(&write->method, raw, values, without_defaults(values, write->count), NULL);
    }
    Store *store = changes ? store_under(changes) : NULL;
    if (store && !result) {
        changes->in_doubt = 1;
    } else if (store && write->kind == REMOVE) {
        int is_removed = result != Py_None && result != Py_False;
        changes->certain |= is_removed;
        store->deletes += is_removed;
    } else if (store && (write->kind == REPLACE || result == Py_True)) {
        changes->certain = 1;
    } else if (store && values[3] != Py_False && !succeeded(CALL("note_put", changes, (PyObject *)db, result, values[3], values[4]))) {
        Py_CLEAR(result);
    }
    Py_XDECREF(first);
    Py_XDECREF(changes);
    return result;
}

#define WRITE(kind, name, ...) {kind, {#name}, sizeof((const char *[]){__VA_ARGS__}) / sizeof(char *), {__VA_ARGS__}}
#define TRANSACTION_WRITE(kind, name, ...)                                  \
    static PyObject *transaction_##name(Transaction *self, ARGUMENTS)       \
    {                                                                       \
        static Write write = WRITE(kind, name, __VA_ARGS__, "db");          \
        return write_noted(self, self->raw, NULL, &write, PASS_ARGUMENTS);  \
    }

TRANSACTION_WRITE(PUT, put, "key", "value", "dupdata", "overwrite", "append")
TRANSACTION_WRITE(REPLACE, replace, "key", "value")
TRANSACTION_WRITE(REMOVE, pop, "key")
TRANSACTION_WRITE(REMOVE, delete, "key", "value")

static PyObject *transaction_abort(Transaction *self, PyObject *Py_UNUSED(unused))
{
    self->snapshot = NO_SNAPSHOT;
    PyObject *result = CALL0("abort", self->raw);
    Py_CLEAR(self->changes);
    Py_CLEAR(self->permit);
    return result;
}

/* Steals `id`, which is NULL after an error. A writer ends even then: it must not go on without
 * its keys. */
static PyObject *commit_writer(Transaction *self, PyObject *id)
{
    PyObject *type, *error, *traceback, *changes = Py_XNewRef(changes_of(self));
    self->snapshot = NO_SNAPSHOT;
    int is_committed = id && (changes ? commit_changes((Changes *)changes, self->raw, id) : !!type_error("invalid type"));
    if (!is_committed) {
        PyErr_Fetch(&type, &error, &traceback);
        succeeded(CALL0("abort", self->raw));
        PyErr_Restore(type, error, traceback);
    }
    Py_CLEAR(self->changes);
    Py_CLEAR(self->permit);
    Py_XDECREF(changes);
    Py_XDECREF(id);
    return is_committed ? Py_NewRef(Py_None) : NULL;
}

static PyObject *transaction_commit(Transaction *self, PyObject *Py_UNUSED(unused))
{
    self->snapshot = NO_SNAPSHOT;
    return changes_of(self) ? commit_writer(self, CALL0("id", self->raw)) : CALL0("commit", self->raw);
}

static PyObject *transaction_enter(Transaction *self, PyObject *Py_UNUSED(unused))
{
    DatabaseFilter *db = choose(Py_None, self->db);
    int is_known_open = db && self->snapshot != NO_SNAPSHOT && self->began_at >= db->usable_from;
    return is_known_open || succeeded(CALL0("__enter__", self->raw)) ? Py_NewRef(self) : NULL;
}

static PyObject *transaction_exit(Transaction *self, PyObject *const *args, Py_ssize_t given)
{
    if (given != 3)
        return type_error("__exit__ takes three arguments");
    if (args[0] == Py_None && changes_of(self)) {
        PyObject *id = CALL0("id", self->raw);
        if (id)
            return commit_writer(self, id);
        if (!PyErr_ExceptionMatches(lmdb_error))
            return NULL;
        PyErr_Clear(); /* it has ended, and py-lmdb's __exit__ then does nothing */
    }
    return transaction_abort(self, NULL); /* a reader's commit is the same */
}

/* See _files/inherited.py. */
INLINE void free_transaction(PyObject *raw, long long begun_by)
{
    if (begun_by == current_pid && raw && !(Py_TYPE(raw)->tp_flags & Py_TPFLAGS_HEAPTYPE) && Py_TYPE(raw)->tp_clear)
        Py_TYPE(raw)->tp_clear(raw);
}

static PyObject *transaction_free_when_dropped(Transaction *self, PyObject *Py_UNUSED(unused))
{
    self->to_free_in = current_pid;
    Py_RETURN_NONE;
}

static void transaction_dealloc(Transaction *self)
{
    free_transaction(self->raw, self->to_free_in);
    Py_XDECREF(self->raw);
    Py_XDECREF(self->changes);
    Py_XDECREF(self->permit);
    Py_XDECREF(self->db);
    Py_XDECREF(self->env);
    Py_TYPE(self)->tp_free(self);
}

static void database_dealloc(Database *self)
{
    Py_XDECREF(self->filter);
    Py_TYPE(self)->tp_free(self);
}
