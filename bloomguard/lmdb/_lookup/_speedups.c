/* The lookup path in C: begin, get and the end of a read. twin.py says the same in Python. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#include "verdict.h"

typedef struct {
    PyObject_HEAD
    PyObject *env, *raw, *db;
    long long snapshot, began_at;
} Transaction;

typedef struct {
    PyObject_HEAD
    PyObject *raw;
    long long clock;
    Py_buffer ids;
} Store;

typedef struct {
    PyObject_HEAD
    PyObject *filter;
} Database;

typedef struct {
    PyObject_HEAD
    PyObject *filters, *main, *transaction_type;
} Environment;

static PyTypeObject FilterType, StoreType, DatabaseType, TransactionType;
static PyObject *s_begin, *s_slow_begin, *s_id, *s_get, *s_enter, *s_exit, *s_abort;
static PyObject *get_parameters[3], *begin_parameters[4];

#define CALL(name, ...)                                                                \
    PyObject_VectorcallMethod(name, (PyObject *[]){__VA_ARGS__},                       \
                              sizeof((PyObject *[]){__VA_ARGS__}) / sizeof(PyObject *), NULL)

static void *type_error(const char *message)
{
    PyErr_SetString(PyExc_TypeError, message);
    return NULL;
}

/* Overwrites the defaults in `values` with the arguments given. Returns NULL on an error. */
INLINE void *parse(PyObject **names, Py_ssize_t count, PyObject **values,
                   PyObject *const *args, Py_ssize_t given, PyObject *keywords)
{
    if (given > count)
        return type_error("too many positional arguments.");
    for (Py_ssize_t i = 0; i < count; i++)
        values[i] = i < given ? args[i] : values[i];
    for (Py_ssize_t k = 0; keywords && k < PyTuple_GET_SIZE(keywords); k++) {
        PyObject *keyword = PyTuple_GET_ITEM(keywords, k);
        Py_ssize_t i = count - 1;
        while (i >= given && keyword != names[i] && PyUnicode_Compare(keyword, names[i]))
            i--;
        if (i < given)
            return PyErr_Format(PyExc_TypeError, "unrecognized or duplicate argument: %U", keyword);
        values[i] = args[given + k];
    }
    return values;
}

INLINE void *as(PyTypeObject *type, PyObject *object)
{
    return object && (Py_TYPE(object)->tp_base == type || PyObject_TypeCheck(object, type)) ? object : NULL;
}

/* The filter of `given`, or of `otherwise` for None. NULL unless that is a database handle. */
INLINE DatabaseFilter *choose(PyObject *given, PyObject *otherwise)
{
    Database *db = as(&DatabaseType, given == Py_None ? otherwise : given);
    DatabaseFilter *filter = db ? as(&FilterType, db->filter) : NULL;
    return filter && filter->raw ? filter : NULL;
}

INLINE Store *store_of(Environment *env)
{
    return as(&StoreType, env->filters);
}

/* ---- FilterCore ---- */

static int read_filter(View *view, PyObject *bloom)
{
    PyObject *fields = PyObject_CallMethod(bloom, "for_kernel", NULL);
    int parsed = fields && PyArg_ParseTuple(fields, "y*IILn", &view->bits, &view->filter.seed,
                                            &view->filter.probes, &view->since, &view->key_width);
    Py_XDECREF(fields);
    if (parsed && view->bits.len >= BLOCK_BYTES) {
        view->filter.bits = view->bits.buf;
        view->filter.blocks = view->bits.len / BLOCK_BYTES;
    }
    return parsed ? 0 : -1;
}

static PyObject *filter_watch(DatabaseFilter *self, PyObject *args)
{
    PyObject *ledger, *bloom, *words;
    Py_ssize_t word;
    View view = {0};

    if (!PyArg_ParseTuple(args, "OnKO", &ledger, &word, &view.value, &bloom)
        || !(words = PyObject_GetAttrString(ledger, "words")))
        return NULL;
    int status = PyObject_GetBuffer(words, &view.ledger, PyBUF_SIMPLE);
    Py_DECREF(words);
    if (status == 0 && (word <= COVERED_WORD || word >= view.ledger.len / 8))
        PyErr_SetString(PyExc_IndexError, "no such word in the ledger");
    if (PyErr_Occurred() || (bloom != Py_None && read_filter(&view, bloom) < 0)) {
        release_view(&view);
        return NULL;
    }
    view.covered = (const uint64_t *)view.ledger.buf + COVERED_WORD;
    view.watched = (const uint64_t *)view.ledger.buf + word;
    View old = self->view;
    self->view = view; /* before the release, which may let another thread run */
    release_view(&old);
    Py_RETURN_NONE;
}

static PyObject *filter_counts(DatabaseFilter *self, PyObject *Py_UNUSED(unused))
{
    PyObject *counts = PyTuple_New(OUTCOMES);
    for (int i = 0; counts && i < OUTCOMES; i++)
        PyTuple_SET_ITEM(counts, i, PyLong_FromUnsignedLongLong(self->counts[i]));
    if (PyErr_Occurred())
        Py_CLEAR(counts);
    return counts;
}

static void filter_dealloc(DatabaseFilter *self)
{
    release_view(&self->view);
    Py_XDECREF(self->raw);
    Py_XDECREF(self->owner);
    Py_TYPE(self)->tp_free(self);
}

/* ---- StoreCore and DatabaseCore ---- */

static PyObject *store_watch_ids(Store *self, PyObject *ids)
{
    Py_buffer old = self->ids, new = {0};
    if (ids != Py_None && PyObject_GetBuffer(ids, &new, PyBUF_SIMPLE) < 0)
        return NULL;
    self->ids = new;
    PyBuffer_Release(&old);
    Py_RETURN_NONE;
}

static void store_dealloc(Store *self)
{
    PyBuffer_Release(&self->ids);
    Py_XDECREF(self->raw);
    Py_TYPE(self)->tp_free(self);
}

static void database_dealloc(Database *self)
{
    Py_XDECREF(self->filter);
    Py_TYPE(self)->tp_free(self);
}

/* ---- TransactionCore ---- */

/* py-lmdb is slow to parse arguments, so `db` is left out where `raw` was begun on it. */
static PyObject *ask_store(PyObject *raw, int begun_on_db, DatabaseFilter *db, PyObject *key,
                           PyObject *otherwise, Outcome outcome)
{
    PyObject *value = begun_on_db ? CALL(s_get, raw, key) : CALL(s_get, raw, key, Py_None, db->raw);
    if (value)
        db->counts[value == Py_None && outcome == FOUND ? FALSE_POSITIVE : outcome]++;
    if (value == Py_None)
        Py_SETREF(value, Py_NewRef(otherwise));
    return value;
}

static PyObject *transaction_get(Transaction *self, PyObject *const *args, Py_ssize_t given, PyObject *keywords)
{
    PyObject *values[] = {NULL, Py_None, Py_None};
    if (!parse(get_parameters, 3, values, args, given, keywords))
        return NULL;
    DatabaseFilter *own = choose(Py_None, self->db), *db = choose(values[2], self->db);
    if (!values[0] || !own || !db || !self->raw)
        return type_error(values[0] ? "invalid type" : "key must be given.");

    Outcome outcome = db->owner == own->owner ? judge(db, values[0], self->snapshot, self->began_at) : NO_FILTER;
    if (outcome == SKIPPED) {
        db->counts[SKIPPED]++;
        return Py_NewRef(values[1]);
    }
    if (outcome == FAILED)
        return NULL;
    /* FOUND shows that the handle has not been closed and reopened since the transaction began. */
    return ask_store(self->raw, db == own && outcome == FOUND, db, values[0], values[1], outcome);
}

static PyObject *transaction_enter(Transaction *self, PyObject *Py_UNUSED(unused))
{
    DatabaseFilter *db = choose(Py_None, self->db);
    if (db && self->snapshot != NO_SNAPSHOT && self->began_at >= db->usable_from)
        return Py_NewRef(self); /* known to be open, so py-lmdb would not raise */
    PyObject *entered = self->raw ? CALL(s_enter, self->raw) : type_error("invalid type");
    Py_XDECREF(entered);
    return entered ? Py_NewRef(self) : NULL;
}

static PyObject *transaction_exit(Transaction *self, PyObject *const *Py_UNUSED(args), Py_ssize_t given)
{
    if (given != 3 || !self->raw)
        return type_error("__exit__ takes three arguments");
    self->snapshot = NO_SNAPSHOT;
    return CALL(s_abort, self->raw); /* a reader's commit is the same; writers override this */
}

static void transaction_dealloc(Transaction *self)
{
    Py_XDECREF(self->raw);
    Py_XDECREF(self->db);
    Py_XDECREF(self->env);
    Py_TYPE(self)->tp_free(self);
}

/* ---- EnvironmentCore ---- */

/* NULL with no error set means: try `_begin`, which waits for a scan or a compaction. */
static PyObject *begin_read(Store *store, DatabaseFilter *main, DatabaseFilter *db, PyObject *buffers)
{
    if (!store->raw || store->raw == Py_None)
        return NULL;
    PyObject *raw = buffers != Py_False ? CALL(s_begin, store->raw, db->raw, Py_None, Py_False, buffers)
                    : db == main ? CALL(s_begin, store->raw)
                                                  : CALL(s_begin, store->raw, db->raw);
    if (!raw && PyErr_ExceptionMatches(PyExc_Exception))
        PyErr_Clear();
    return raw;
}

static PyObject *wrap_reader(Environment *env, PyObject *raw, PyObject *db, long long began_at)
{
    PyTypeObject *type = (PyTypeObject *)env->transaction_type;
    if (!type || !PyType_Check(type) || !PyType_IsSubtype(type, &TransactionType))
        return type_error("invalid type");
    PyObject *id = CALL(s_id, raw);
    Transaction *txn = id ? (Transaction *)type->tp_alloc(type, 0) : NULL;
    if (txn) {
        Store *store = (Store *)env->filters;
        txn->env = Py_NewRef(env);
        txn->raw = Py_NewRef(raw);
        txn->db = Py_NewRef(db);
        txn->snapshot = PyLong_AsLongLong(id);
        if (store->ids.len >= 8 && newest_id(&store->ids) > txn->snapshot + 1)
            txn->snapshot = LLONG_MAX; /* see snapshot_of in proof.py */
        txn->began_at = began_at;
    }
    Py_XDECREF(id);
    return (PyObject *)txn;
}

static PyObject *environment_begin(Environment *self, PyObject *const *args, Py_ssize_t given, PyObject *keywords)
{
    PyObject *values[] = {Py_None, Py_None, Py_False, Py_False};
    if (!parse(begin_parameters, 4, values, args, given, keywords))
        return NULL;
    DatabaseFilter *db = choose(values[0], self->main);
    Store *store = store_of(self);
    if (store && db && values[1] == Py_None && values[2] == Py_False) {
        long long began_at = store->clock;
        PyObject *raw = begin_read(store, choose(Py_None, self->main), db, values[3]);
        if (raw)
            Py_SETREF(raw, wrap_reader(self, raw, values[0] == Py_None ? self->main : values[0], began_at));
        if (raw || PyErr_Occurred())
            return raw;
    }
    return CALL(s_slow_begin, (PyObject *)self, values[0], values[1], values[2], values[3]);
}

/* Steals `raw`. The verdict is in and LMDB is to answer, so the transaction needs no wrapper. */
static PyObject *get_from_store(PyObject *raw, DatabaseFilter *db, PyObject **values, Outcome outcome)
{
    PyObject *value = ask_store(raw, 1, db, values[0], values[1], outcome);
    PyObject *ended = value ? CALL(s_abort, raw) : NULL;
    if (!ended)
        Py_CLEAR(value);
    Py_XDECREF(ended);
    Py_DECREF(raw);
    return value;
}

static PyObject *get_in_transaction(Environment *self, PyObject **values)
{
    PyObject *txn = environment_begin(self, &values[2], 1, NULL);
    PyObject *value = txn ? CALL(s_get, txn, values[0], values[1]) : NULL;
    PyObject *ended = value ? CALL(s_exit, txn, Py_None, Py_None, Py_None) : NULL;
    if (!ended)
        Py_CLEAR(value);
    Py_XDECREF(ended);
    Py_XDECREF(txn);
    return value;
}

static PyObject *environment_get(Environment *self, PyObject *const *args, Py_ssize_t given, PyObject *keywords)
{
    PyObject *values[] = {NULL, Py_None, Py_None};
    if (!parse(get_parameters, 3, values, args, given, keywords))
        return NULL;
    if (!values[0])
        return type_error("key must be given.");
    DatabaseFilter *own = choose(Py_None, self->main), *db = choose(values[2], self->main);
    Store *store = store_of(self);
    if (store && store->ids.len >= 8 && own && db && db->owner == own->owner) {
        Outcome outcome = judge(db, values[0], newest_id(&store->ids), store->clock);
        if (outcome == FAILED)
            return NULL;
        if (outcome == SKIPPED) {
            db->counts[SKIPPED]++;
            return Py_NewRef(values[1]);
        }
        PyObject *raw = begin_read(store, own, db, Py_False);
        if (raw || PyErr_Occurred())
            return raw ? get_from_store(raw, db, values, outcome) : NULL;
    }
    return get_in_transaction(self, values);
}

static void environment_dealloc(Environment *self)
{
    Py_XDECREF(self->filters);
    Py_XDECREF(self->main);
    Py_XDECREF(self->transaction_type);
    Py_TYPE(self)->tp_free(self);
}

#include "type_tables.h"
