/* One database's view of its filter, and the verdict on a key. proof.py says why it is true. */
#include "../../filter/kernel.h"

#define NO_SNAPSHOT (-1)
#define COVERED_WORD 10 /* as in ledger.py */
#define LOAD(word) __atomic_load_n(word, __ATOMIC_ACQUIRE)

typedef enum { /* in the order of OUTCOMES in twin.py */
    FAILED = -1, SKIPPED, FOUND, FALSE_POSITIVE,
    DISABLED, WRITE_TRANSACTION, NO_FILTER, UNSEEN_COMMIT, OLD_SNAPSHOT, KEY_WIDTH, OUTCOMES
} Outcome;

typedef struct {
    const uint64_t *covered, *watched;
    unsigned long long value; /* the view is good while *watched has this value */
    long long since;
    Py_ssize_t key_width;
    Filter filter; /* no bits: no filter */
    Py_buffer ledger, bits;
} View;

typedef struct {
    PyObject_HEAD
    char enabled;
    long long usable_from;
    View view;
    PyObject *raw, *owner;
    uint64_t counts[OUTCOMES];
} DatabaseFilter;

static void release_view(View *view)
{
    PyBuffer_Release(&view->ledger);
    PyBuffer_Release(&view->bits);
}

/* `ids` runs from the first meta page's transaction id to the second's. */
INLINE long long newest_id(const Py_buffer *ids)
{
    const uint64_t *words = ids->buf;
    uint64_t first = LOAD(words), second = LOAD(words + ids->len / 8 - 1);
    return (long long)Py_MAX(first, second);
}

INLINE Outcome probe(const View *view, const void *key, Py_ssize_t size)
{
    if (!size || (view->key_width && size != view->key_width))
        return KEY_WIDTH;
    return filter_may_contain(&view->filter, hash_bytes(&view->filter, key, size)) ? FOUND : SKIPPED;
}

INLINE Outcome judge_bytes(DatabaseFilter *db, const void *key, Py_ssize_t size, long long snapshot)
{
    const View *view = &db->view;
    if (!view->watched || LOAD(view->watched) != view->value) {
        PyObject *refreshed = PyObject_CallMethod((PyObject *)db, "refresh", NULL);
        if (!refreshed)
            return FAILED;
        Py_DECREF(refreshed);
    }
    if (!view->filter.bits)
        return NO_FILTER;
    /* `covered` first: if the filter is still listed after, it has those commits. */
    uint64_t covered = LOAD(view->covered);
    if (LOAD(view->watched) != view->value)
        return NO_FILTER;
    if ((uint64_t)snapshot > covered)
        return UNSEEN_COMMIT;
    return snapshot < view->since ? OLD_SNAPSHOT : probe(view, key, size);
}

static Outcome judge_buffer(DatabaseFilter *db, PyObject *key, long long snapshot)
{
    Py_buffer buffer;
    if (PyObject_GetBuffer(key, &buffer, PyBUF_SIMPLE) < 0) {
        PyErr_Clear(); /* LMDB will raise its own error */
        return KEY_WIDTH;
    }
    Outcome outcome = judge_bytes(db, buffer.buf, buffer.len, snapshot);
    PyBuffer_Release(&buffer);
    return outcome;
}

/* SKIPPED if the key is absent, FOUND if it may be present, or the doubt. */
INLINE Outcome judge(DatabaseFilter *db, PyObject *key, long long snapshot, long long began_at)
{
    if (!db->enabled)
        return DISABLED;
    if (snapshot == NO_SNAPSHOT)
        return WRITE_TRANSACTION;
    if (began_at < db->usable_from)
        return OLD_SNAPSHOT;
    if (!PyBytes_CheckExact(key))
        return judge_buffer(db, key, snapshot);
    return judge_bytes(db, PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key), snapshot);
}
