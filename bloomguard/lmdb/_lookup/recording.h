/* StoreCore and ChangesCore: shortcuts for the usual write. Whatever they decline is left to
 * changes.py, which is their reference. */

#define ITEMS_AT_ONCE 2048 /* as in changes.py */
#define MANY_DELETES 4096
#define ITEMS_AHEAD 16
#define COMMITS_BEHIND 8 /* as in _upkeep/scan.py */

typedef struct {
    PyObject_HEAD
    PyObject *raw, *write_permit;
    long long clock, scan_snapshot, keys_held, deletes, pid;
    char is_inherited;
    double next_look;
    Py_buffer ids, ledger;
} Store;

typedef struct {
    PyObject_HEAD
    PyObject *filters, *written, *last_written;
    Py_ssize_t given;
    unsigned long long generation;
    char certain, has_discarded, incomplete, in_doubt, unusual;
} Changes;

static PyTypeObject StoreType, ChangesType;

/* `ids` runs from the first meta page's transaction id to the second's. -1 without them. */
INLINE long long newest_id(const Store *store)
{
    const uint64_t *words = store->ids.buf;
    if (store->ids.len < 8)
        return -1;
    uint64_t first = LOAD(words), second = LOAD(words + store->ids.len / 8 - 1);
    return (long long)Py_MAX(first, second);
}

INLINE uint64_t *ledger_in(const Store *store)
{
    return store->ledger.len == LEDGER_BYTES ? store->ledger.buf : NULL;
}

/* By the clock of _runtime/clock.py. Only Linux has files to look for. */
static int is_time_to_look(const Store *store)
{
#ifdef __linux__
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return now.tv_sec + now.tv_nsec * 1e-9 >= store->next_look;
#else
    return 0;
#endif
}

static int can_write_at_once(const Store *store)
{
    return store->write_permit && store->write_permit != Py_None && !is_time_to_look(store)
           && !(store->scan_snapshot && newest_id(store) > store->scan_snapshot + COMMITS_BEHIND);
}

/* NULL unless `changes` is whole. */
INLINE Store *store_under(Changes *changes)
{
    return changes->written && PyList_CheckExact(changes->written) ? as(&StoreType, changes->filters) : NULL;
}

/* Returns the key to write. `own` is any filter of the transaction's environment. */
static PyObject *note(Changes *changes, DatabaseFilter *own, DatabaseFilter *db, PyObject *key)
{
    Store *store = store_under(changes);
    PyObject *written = changes->written;
    if (!store || !PyBytes_CheckExact(key) || db->owner != own->owner || db->usable_from == NEVER
        || PyList_GET_SIZE(written) >= 2 * store->keys_held)
        return CALL("note", changes, (PyObject *)db, key);
    if (changes->last_written != (PyObject *)db) {
        if (db->entry_in_main && db->entry_in_main != Py_None
            && PyList_SetSlice(written, PY_SSIZE_T_MAX, PY_SSIZE_T_MAX, db->entry_in_main) < 0)
            return NULL;
        Py_XSETREF(changes->last_written, Py_NewRef(db));
    }
    if (PyList_Append(written, (PyObject *)db) == 0 && PyList_Append(written, key) == 0)
        return Py_NewRef(key);
    changes->incomplete = 1;
    return NULL;
}

/* Needs the commit lock. Declines unless the view shows all that is listed for the database. */
INLINE int add_key(const uint64_t *ledger, DatabaseFilter *db, PyObject *key)
{
    if (!db || !PyBytes_CheckExact(key) || db->usable_from == NEVER || ledger_of(db) != ledger)
        return 0;
    const View *view = &db->view;
    if (*view->watched != view->value)
        return 0;
    if (!view->filter.bits)
        return view->unlisted;
    if (view->watched[1] /* a draft */ || !fits(view, PyBytes_GET_SIZE(key)))
        return 0;
    Hash hash = hash_bytes(&view->filter, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key));
    if (!filter_may_contain(&view->filter, hash)) {
        filter_add(&view->filter, hash);
        ((Word *)view->filter.bits)[-1]++;
    }
    return 1;
}

/* Starts fetching the block for a key that is about to be added. */
INLINE void prefetch_for(DatabaseFilter *db, PyObject *key)
{
    const Filter *filter = db && PyBytes_CheckExact(key) ? &db->view.filter : NULL;
    if (filter && filter->bits)
        __builtin_prefetch(block_of(filter, hash_bytes(filter, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key))));
}

/* Gives the listed filters every key so far, then covers `txn_id` unless it is zero. The GIL is
 * held throughout, so the commit lock is never held while waiting for anything. A long list is
 * left unfinished if someone else wants the lock. */
static int hand_over(Changes *changes, Store *store, long long txn_id)
{
    uint64_t *ledger = ledger_in(store);
    if (!ledger || changes->incomplete || changes->given < 0 || !try_lock(ledger))
        return 0;
    if (changes->generation != ledger[GENERATION] && !changes->has_discarded) {
        changes->given = 0;
        changes->generation = ledger[GENERATION];
    }
    Py_ssize_t count = PyList_GET_SIZE(changes->written), first = changes->given;
    PyObject **items = PySequence_Fast_ITEMS(changes->written);
    int is_done = changes->generation == ledger[GENERATION];
    for (Py_ssize_t at = first; is_done && at + 1 < count; at += 2) {
        if (at + 2 * ITEMS_AHEAD + 1 < count) {
            __builtin_prefetch(items[at + 2 * ITEMS_AHEAD + 1]);
            prefetch_for(as(&FilterType, items[at + ITEMS_AHEAD]), items[at + ITEMS_AHEAD + 1]);
        }
        is_done = (at - first < ITEMS_AT_ONCE || !LOAD(ledger + WAITING))
                  && add_key(ledger, as(&FilterType, items[at]), items[at + 1]);
        changes->given += 2 * is_done;
    }
    if (is_done && txn_id)
        cover(ledger, txn_id);
    unlock(ledger);
    return is_done;
}

INLINE int has_given_all(Changes *changes, DatabaseFilter *db)
{
    Py_ssize_t count = PyList_GET_SIZE(changes->written);
    if (changes->incomplete)
        return 0;
    return !(count || changes->has_discarded)
           || (changes->given == count && changes->generation == LOAD(ledger_of(db) + GENERATION));
}

/* The snapshot lacks `key`. That settles it only if the filter has our own keys too. */
static Outcome judge_again(Changes *changes, DatabaseFilter *db, PyObject *key, long long snapshot, long long began_at)
{
    Store *store = store_under(changes);
    if (!store || changes->in_doubt || changes->incomplete)
        return WRITE_TRANSACTION;
    if (has_given_all(changes, db))
        return SKIPPED;
    if (!hand_over(changes, store, 0) && !succeeded(CALL0("hand_over", changes)))
        return FAILED;
    Outcome outcome = judge(db, key, snapshot, began_at);
    return outcome != SKIPPED || (store_under(changes) && has_given_all(changes, db)) ? outcome : WRITE_TRANSACTION;
}

/* `id` is that of `raw`, which is open. False on an error. */
static int commit_changes(Changes *changes, PyObject *raw, PyObject *id)
{
    Store *store = store_under(changes);
    if (!store || changes->unusual || changes->in_doubt)
        return succeeded(CALL("commit", changes, raw));
    long long txn_id = PyLong_AsLongLong(id);
    if (changes->certain && ledger_in(store))
        announce(ledger_in(store), txn_id);
    if (!succeeded(CALL0("commit", raw)))
        return 0;
    if (!changes->certain)
        return 1;
    store = store_under(changes);
    int is_recorded = store && (!ledger_in(store) || (newest_id(store) >= txn_id && hand_over(changes, store, txn_id)));
    if (!is_recorded || store->deletes >= MANY_DELETES || is_time_to_look(store))
        return succeeded(CALL("after_commit", changes, id)); /* recording twice does no harm */
    if (ledger_in(store))
        let_earlier_writers_cover(ledger_in(store), txn_id);
    return 1;
}

static PyObject *replace_buffer(Py_buffer *buffer, PyObject *source, int flags)
{
    Py_buffer old = *buffer, new = {0};
    if (source != Py_None && PyObject_GetBuffer(source, &new, flags) < 0)
        return NULL;
    *buffer = new;
    PyBuffer_Release(&old);
    Py_RETURN_NONE;
}

static PyObject *store_watch_ids(Store *self, PyObject *ids)
{
    return replace_buffer(&self->ids, ids, PyBUF_SIMPLE);
}

static PyObject *store_watch_ledger(Store *self, PyObject *words)
{
    return replace_buffer(&self->ledger, words, PyBUF_WRITABLE);
}

static void store_dealloc(Store *self)
{
    PyBuffer_Release(&self->ids);
    PyBuffer_Release(&self->ledger);
    Py_XDECREF(self->raw);
    Py_XDECREF(self->write_permit);
    Py_TYPE(self)->tp_free(self);
}

static void changes_dealloc(Changes *self)
{
    Py_XDECREF(self->written);
    Py_XDECREF(self->last_written);
    Py_XDECREF(self->filters);
    Py_TYPE(self)->tp_free(self);
}
