/* CursorCore. twin_cursor.py says the same in Python. */

typedef struct {
    PyObject_HEAD
    PyObject *raw, *db, *txn;
} Cursor;

/* Iterates over those of getmulti's keys that LMDB has to see. */
typedef struct {
    PyObject_HEAD
    Transaction *txn;
    DatabaseFilter *db;
    PyObject *keys, *absent; /* the latest key, if it was absent */
    Py_ssize_t asked, passed;
} Candidates;

static PyTypeObject CursorType, CandidatesType;

static PyObject *transaction_cursor(Transaction *self, ARGUMENTS)
{
    PyObject *handle;
    if (!parse(get_parameters + 2, 1, &handle, PASS_ARGUMENTS))
        return NULL;
    Environment *env = as(&EnvironmentType, self->env);
    DatabaseFilter *db = choose(handle, self->db);
    Cursor *cursor = env && db ? allocate(&CursorType, env->cursor_type) : type_error("invalid type");
    if (cursor) {
        cursor->txn = Py_NewRef(self);
        cursor->db = Py_XNewRef(handle == Py_None ? self->db : handle);
        if (!(cursor->raw = CALL("cursor", self->raw, db->raw)))
            Py_CLEAR(cursor);
    }
    return (PyObject *)cursor;
}

/* Each is named, so that a method that we do not know cannot write unnoticed. */
#define FOR_EACH_STEP(X)                                                                           \
    X(close) X(count) X(first) X(first_dup) X(item) X(key) X(last) X(last_dup) X(next) X(next_dup) \
    X(next_nodup) X(prev) X(prev_dup) X(prev_nodup) X(value)
#define FOR_EACH_READ(X)                                                                           \
    X(get) X(iternext) X(iternext_dup) X(iternext_nodup) X(iterprev) X(iterprev_dup)               \
    X(iterprev_nodup) X(set_key) X(set_key_dup) X(set_range) X(set_range_dup) X(_iter_from)

/* These take no argument and run in tight loops. `raw` is read-only, so a jump is enough. */
#define CURSOR_STEP(name)                                                                \
    static PyObject *cursor_##name(Cursor *self, PyObject *Py_UNUSED(unused))            \
    {                                                                                    \
        static Method method = {#name};                                                  \
        if (self->raw && Py_TYPE(self->raw) == method.type && method.flags == METH_NOARGS) \
            return method.function(self->raw, NULL);                                     \
        return call(&method, self->raw, NULL, 0, NULL);                                  \
    }

FOR_EACH_STEP(CURSOR_STEP)

/* Steals `iterator`. If dropping our transaction frees py-lmdb's, the iterator has to hold it. */
static PyObject *holding_cursor(Cursor *self, PyObject *iterator)
{
    Transaction *txn = as(&TransactionType, self->txn);
    if (iterator && txn && txn->to_free_in) {
        Py_SETREF(iterator, PyObject_GetAttrString(iterator, "__next__"));
        if (iterator)
            Py_SETREF(iterator, PyCallIter_New(iterator, (PyObject *)self)); /* as its sentinel */
    }
    return iterator;
}

#define CURSOR_READ(name)                                                      \
    static PyObject *cursor_##name(Cursor *self, ARGUMENTS)                    \
    {                                                                          \
        static Method method = {#name};                                        \
        PyObject *result = call(&method, self->raw, PASS_ARGUMENTS);           \
        return strstr(#name, "iter") ? holding_cursor(self, result) : result;  \
    }

FOR_EACH_READ(CURSOR_READ)

#define CURSOR_WRITE(kind, name, ...)                                                                       \
    static PyObject *cursor_##name(Cursor *self, ARGUMENTS)                                                 \
    {                                                                                                       \
        static Write write = WRITE(kind, name, __VA_ARGS__);                                                \
        Transaction *txn = self->db ? as(&TransactionType, self->txn) : NULL;                               \
        return txn ? write_noted(txn, self->raw, self->db, &write, PASS_ARGUMENTS) : type_error("invalid type"); \
    }

CURSOR_WRITE(PUT, put, "key", "value", "dupdata", "overwrite", "append")
CURSOR_WRITE(REPLACE, replace, "key", "value")
CURSOR_WRITE(REMOVE, pop, "key")
CURSOR_WRITE(REMOVE, delete, "dupdata")

static PyObject *cursor_note_pair(Cursor *self, PyObject *item)
{
    Transaction *txn = as(&TransactionType, self->txn);
    DatabaseFilter *db = choose(Py_None, self->db);
    Changes *changes = txn && db ? (Changes *)Py_XNewRef(changes_of(txn)) : NULL;
    if (!changes)
        return Py_NewRef(item);
    if (PyTuple_CheckExact(item) && PyTuple_GET_SIZE(item) == 2 && PyBytes_CheckExact(PyTuple_GET_ITEM(item, 0)))
        item = succeeded(note(changes, db, db, PyTuple_GET_ITEM(item, 0))) ? Py_NewRef(item) : NULL;
    else
        item = CALL("note_pair", changes, (PyObject *)db, item);
    Py_DECREF(changes);
    return item;
}

static PyObject *candidates_next(Candidates *self)
{
    PyObject *key;
    while (self->keys && (key = PyIter_Next(self->keys))) {
        self->db->counts[SKIPPED] += self->absent != NULL;
        Py_CLEAR(self->absent);
        Outcome outcome = judge_in(self->txn, self->db, self->db, key);
        if (outcome > SKIPPED) {
            self->db->counts[outcome]++;
            self->asked++;
            self->passed += outcome == FOUND;
            return key;
        }
        self->absent = outcome == FAILED ? NULL : PyBytes_FromObject(key); /* a buffer may change */
        Py_DECREF(key);
        if (!self->absent)
            return NULL;
    }
    if (PyErr_Occurred())
        return NULL;
    Py_CLEAR(self->keys);
    key = self->absent; /* the last key decides where the cursor is left */
    self->absent = NULL;
    return key;
}

static void candidates_dealloc(Candidates *self)
{
    Py_XDECREF(self->keys);
    Py_XDECREF(self->absent);
    Py_XDECREF(self->db);
    Py_XDECREF(self->txn);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *cursor_getmulti(Cursor *self, ARGUMENTS)
{
    static const char *const parameters[] = {"keys", "dupdata", "dupfixed_bytes", "keyfixed", "values"};
    PyObject *values[5], *found = NULL;
    if (!parse(parameters, 5, values, PASS_ARGUMENTS))
        return NULL;
    Transaction *txn = as(&TransactionType, self->txn);
    DatabaseFilter *db = choose(Py_None, self->db);
    Candidates *candidates = txn && db ? (void *)PyType_GenericAlloc(&CandidatesType, 0) : type_error("invalid type");
    if (!candidates)
        return NULL;
    candidates->txn = (Transaction *)Py_NewRef(txn);
    candidates->db = (DatabaseFilter *)Py_NewRef(db);
    if ((candidates->keys = PyObject_GetIter(values[0]))) {
        values[0] = (PyObject *)candidates;
        found = CALL_WITH("getmulti", self->raw, values, without_defaults(values, 5));
    }
    Py_ssize_t hits = found && PyList_Check(found) ? PyList_GET_SIZE(found) : candidates->asked;
    if (hits < candidates->asked && !count_misses(db, candidates->asked - hits, Py_MAX(0, candidates->passed - hits)))
        Py_CLEAR(found);
    Py_DECREF(candidates);
    return found;
}

static void cursor_dealloc(Cursor *self)
{
    Py_XDECREF(self->raw);
    Py_XDECREF(self->db);
    Py_XDECREF(self->txn);
    Py_TYPE(self)->tp_free(self);
}
