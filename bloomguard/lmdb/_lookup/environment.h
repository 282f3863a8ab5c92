/* EnvironmentCore: begin and get. twin.py says the same in Python. */

typedef struct {
    PyObject_HEAD
    PyObject *filters, *main, *transaction_type, *cursor_type, *changes_type;
} Environment;

static PyTypeObject EnvironmentType;

/* NULL while a compaction swaps the data file, where the newest id cannot be read, and in a fork
 * that `_begin` has yet to notice. */
INLINE Store *ready_store(Environment *env)
{
    Store *store = as(&StoreType, env->filters);
    return store && store->raw && store->raw != Py_None && store->ids.len && store->pid == current_pid ? store : NULL;
}

/* A reader that fails gives NULL with no error set: try `_begin`, which waits for a scan. */
INLINE PyObject *begin_raw(Store *store, PyObject *handle, int write, PyObject *buffers)
{
    PyObject *values[] = {handle, Py_None, write ? Py_True : Py_None, buffers == Py_False ? Py_None : buffers};
    PyObject *raw = CALL_WITH("begin", store->raw, values, without_defaults(values, 4));
    if (!raw && !write && PyErr_ExceptionMatches(lmdb_error))
        PyErr_Clear();
    return raw;
}

static int make_writer(Environment *env, Store *store, Transaction *txn)
{
    txn->permit = Py_NewRef(store->write_permit); /* first: allocating can let other threads run */
    Changes *changes = allocate(&ChangesType, env->changes_type);
    if (!(txn->changes = (PyObject *)changes))
        return 0;
    changes->filters = Py_NewRef(store);
    return (changes->written = PyList_New(0)) != NULL;
}

/* NULL with no error set: it has to be `_begin`. */
INLINE PyObject *begin_at_once(Environment *env, PyObject *handle, int write, PyObject *buffers)
{
    Transaction *txn = allocate(&TransactionType, env->transaction_type);
    DatabaseFilter *db = choose(Py_None, handle);
    Store *store = ready_store(env);
    if (txn && db && store && (!write || (can_write_at_once(store) && make_writer(env, store, txn)))) {
        txn->env = Py_NewRef(env);
        txn->db = Py_NewRef(handle);
        txn->began_at = store->clock;
        txn->to_free_in = store->is_inherited ? current_pid : 0;
        if ((txn->raw = begin_raw(store, handle == env->main ? Py_None : db->raw, write, buffers))) {
            txn->snapshot = newest_id(store) < 0 ? NEVER : newest_id(store);
            txn->is_guess = 1;
            return (PyObject *)txn;
        }
    }
    Py_XDECREF(txn);
    return NULL;
}

static PyObject *environment_begin(Environment *self, ARGUMENTS)
{
    static const char *const parameters[] = {"db", "parent", "write", "buffers"};
    PyObject *values[4];
    if (!parse(parameters, 4, values, PASS_ARGUMENTS))
        return NULL;
    if (values[1] == Py_None && (values[2] == Py_None || PyBool_Check(values[2]))) {
        PyObject *txn = begin_at_once(self, values[0] == Py_None ? self->main : values[0], values[2] == Py_True, values[3]);
        if (txn || PyErr_Occurred())
            return txn;
    }
    return CALL_WITH("_begin", self, values, 4);
}

/* Steals `txn`, which is py-lmdb's or ours. */
INLINE PyObject *get_and_end(PyObject *txn, PyObject **key_and_default, Py_ssize_t count, int must_free)
{
    PyObject *value = txn ? CALL_WITH("get", txn, key_and_default, count) : NULL;
    if (value && !succeeded(CALL0("abort", txn)))
        Py_CLEAR(value);
    if (must_free)
        free_transaction(txn, current_pid);
    Py_XDECREF(txn);
    return value;
}

static PyObject *environment_get(Environment *self, ARGUMENTS)
{
    PyObject *values[3];
    if (!parse(get_parameters, 3, values, PASS_ARGUMENTS))
        return NULL;
    DatabaseFilter *own = choose(Py_None, self->main), *db = values[2] == Py_None ? own : choose(values[2], NULL);
    Store *store = ready_store(self);
    if (store && own && db && db->owner == own->owner) {
        Outcome outcome = judge(db, values[0], newest_id(store), store->clock);
        if (outcome == SKIPPED) {
            db->counts[SKIPPED]++;
            return Py_NewRef(values[1]);
        }
        /* The verdict is in and LMDB is to answer, so its transaction needs no wrapper. */
        store = outcome == FAILED ? NULL : ready_store(self);
        PyObject *raw = store ? begin_raw(store, db == own ? Py_None : db->raw, 0, Py_None) : NULL;
        if (raw || PyErr_Occurred())
            return raw ? count_answer(db, outcome, get_and_end(raw, values, 1, store->is_inherited), values[1]) : NULL;
    }
    return get_and_end(environment_begin(self, &values[2], 1, NULL), values, 2, 0);
}

static void environment_dealloc(Environment *self)
{
    Py_XDECREF(self->filters);
    Py_XDECREF(self->main);
    Py_XDECREF(self->transaction_type);
    Py_XDECREF(self->cursor_type);
    Py_XDECREF(self->changes_type);
    Py_TYPE(self)->tp_free(self);
}
