/* The kernel in C. _twin.py says the same in Python.
 * The GIL is never released, so threads that add at once lose no bit. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

#define BATCH 32 /* keys hashed, and their blocks prefetched, before any is probed */

typedef struct {
    PyObject_HEAD
    Filter filter;
    Py_buffer view;
} Kernel;

static PyObject *encode_key, *many_keys; /* from _keys.py */

static int hash_encoded(const Filter *filter, PyObject *key, Hash *hash)
{
    unsigned int salt;
    const char *data;
    Py_ssize_t size;

    Py_INCREF(key); /* borrowed from a list that Python code could change */
    PyObject *encoded = PyObject_CallOneArg(encode_key, key);
    Py_DECREF(key);
    if (!encoded)
        return -1;
    int parsed = PyArg_ParseTuple(encoded, "Iy#", &salt, &data, &size);
    if (parsed)
        *hash = murmur3(data, size, filter->seed ^ salt);
    Py_DECREF(encoded);
    return parsed ? 0 : -1;
}

/* The common kinds of key are hashed in place; encode_key decides about all others. */
INLINE int hash_key(const Filter *filter, PyObject *key, Hash *hash)
{
    const char *data = NULL;
    Py_ssize_t size = 0;

    if (PyBytes_CheckExact(key)) {
        data = PyBytes_AS_STRING(key);
        size = PyBytes_GET_SIZE(key);
    } else if (PyUnicode_CheckExact(key)) {
        if (PyUnicode_IS_COMPACT_ASCII(key)) {
            data = PyUnicode_DATA(key);
            size = PyUnicode_GET_LENGTH(key);
        } else {
            Py_ssize_t utf8_size = 0;
            if (!(data = PyUnicode_AsUTF8AndSize(key, &utf8_size)))
                PyErr_Clear(); /* a lone surrogate */
            size = utf8_size;
        }
    } else if (PyLong_CheckExact(key)) {
        int overflow;
        int64_t number = PyLong_AsLongLongAndOverflow(key, &overflow);
        if (!overflow) {
            *hash = murmur3(&number, sizeof number, filter->seed ^ INT_SALT);
            return 0;
        }
    }
    if (data) {
        *hash = hash_bytes(filter, data, size);
        return 0;
    }
    Hash encoded = {0, 0}; /* a separate variable lets the caller's stay in registers */
    int status = hash_encoded(filter, key, &encoded);
    *hash = encoded;
    return status;
}

INLINE int check_ready(Kernel *self)
{
    if (self->filter.bits)
        return 0;
    PyErr_SetString(PyExc_ValueError, "the filter was not initialised");
    return -1;
}

/* A new reference to the keys to iterate over. */
static PyObject *keys_of(Kernel *self, PyObject *given)
{
    return check_ready(self) < 0 ? NULL : PyObject_CallOneArg(many_keys, given);
}

/* Hashes up to BATCH keys of a list or tuple. Fewer means the end, or an error. */
INLINE int hash_batch(const Filter *filter, PyObject *keys, Py_ssize_t start, Hash *hashes)
{
    int count = 0;
    for (; count < BATCH && start + count < PySequence_Fast_GET_SIZE(keys); count++) {
        PyObject **key = PySequence_Fast_ITEMS(keys) + start + count;
        if (start + count + BATCH < PySequence_Fast_GET_SIZE(keys))
            __builtin_prefetch(key[BATCH]);
        if (hash_key(filter, *key, &hashes[count]) < 0)
            break;
        __builtin_prefetch(block_of(filter, hashes[count]));
    }
    return count;
}

static int kernel_contains(Kernel *self, PyObject *key)
{
    Hash hash;
    if (check_ready(self) < 0 || hash_key(&self->filter, key, &hash) < 0)
        return -1;
    return filter_may_contain(&self->filter, hash);
}

#ifdef __x86_64__
#include <immintrin.h>

/* All probes at once. With fewer instructions, the next lookup's cache miss overlaps this one's. */
__attribute__((target("avx512f,bmi2"))) static int kernel_contains_avx512(Kernel *self, PyObject *key)
{
    Hash hash;
    if (check_ready(self) < 0 || hash_key(&self->filter, key, &hash) < 0)
        return -1;
    if (__builtin_expect(self->filter.probes > PROBES_PER_WORD, 0))
        return filter_may_contain(&self->filter, hash);
    __m512i shifts = _mm512_setr_epi64(0, 9, 18, 27, 36, 45, 54, 63);
    __m512i bits = _mm512_srlv_epi64(_mm512_set1_epi64(hash.second), shifts);
    __m512i block = _mm512_loadu_si512(block_of(&self->filter, hash));
    __m512i words = _mm512_permutexvar_epi64(_mm512_srli_epi64(bits, 6), block);
    __m512i wanted = _mm512_rolv_epi64(_mm512_set1_epi64(1), bits);
    return !_mm512_mask_testn_epi64_mask((1u << self->filter.probes) - 1, words, wanted);
}
#endif

static PyObject *kernel_add(Kernel *self, PyObject *key)
{
    Hash hash;
    if (check_ready(self) < 0 || hash_key(&self->filter, key, &hash) < 0)
        return NULL;
    filter_add(&self->filter, hash);
    Py_RETURN_NONE;
}

static PyObject *kernel_update(Kernel *self, PyObject *given)
{
    PyObject *keys = keys_of(self, given);
    if (!keys)
        return NULL;
    const Filter filter = self->filter;
    Hash hashes[BATCH];

    if (PyList_CheckExact(keys) || PyTuple_CheckExact(keys)) {
        int count = BATCH;
        for (Py_ssize_t start = 0; count == BATCH; start += BATCH) {
            count = hash_batch(&filter, keys, start, hashes);
            for (int i = 0; i < count; i++)
                filter_add(&filter, hashes[i]);
        }
    } else { /* one at a time: a generator may look at the filter between keys */
        PyObject *key, *iterator = PyObject_GetIter(keys);
        int status = iterator ? 0 : -1;
        while (status == 0 && (key = PyIter_Next(iterator))) {
            if ((status = hash_key(&filter, key, hashes)) == 0)
                filter_add(&filter, hashes[0]);
            Py_DECREF(key);
        }
        Py_XDECREF(iterator);
    }
    Py_DECREF(keys);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *kernel_contains_many(Kernel *self, PyObject *given)
{
    PyObject *iterable = keys_of(self, given);
    if (!iterable)
        return NULL;
    PyObject *keys = PySequence_Fast(iterable, "expected an iterable of keys");
    Py_DECREF(iterable);
    if (!keys)
        return NULL;
    const Filter filter = self->filter;
    const Py_ssize_t total = PySequence_Fast_GET_SIZE(keys);
    PyObject *const booleans[] = {Py_False, Py_True};
    PyObject *answers = PyList_New(total);
    Hash hashes[BATCH];

    for (Py_ssize_t start = 0; answers && start < total; start += BATCH) {
        int count = hash_batch(&filter, keys, start, hashes);
        if (count != Py_MIN(BATCH, total - start)) {
            if (!PyErr_Occurred())
                PyErr_SetString(PyExc_RuntimeError, "the list of keys changed size");
            Py_CLEAR(answers);
            break;
        }
        for (int i = 0; i < count; i++) {
            PyObject *answer = booleans[filter_may_contain(&filter, hashes[i])];
            PyList_SET_ITEM(answers, start + i, Py_NewRef(answer));
        }
    }
    Py_DECREF(keys);
    return answers;
}

static int kernel_init(Kernel *self, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    unsigned int seed, probes;
    Py_buffer view;

    if (!PyArg_ParseTuple(args, "w*II", &view, &seed, &probes))
        return -1;
    if (self->filter.bits || !view.len || view.len % BLOCK_BYTES || probes < 1 || probes > MAX_PROBES) {
        PyBuffer_Release(&view);
        PyErr_SetString(PyExc_ValueError,
                        "a kernel needs whole 512-bit blocks and 1 to 32 probes, given once");
        return -1;
    }
    self->view = view;
    self->filter = (Filter){view.buf, view.len / BLOCK_BYTES, seed, probes};
    return 0;
}

static void kernel_dealloc(Kernel *self)
{
    PyBuffer_Release(&self->view);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *kernel_init_subclass(PyTypeObject *subclass, PyObject *unused);

static PyMethodDef kernel_methods[] = {
    {"add", (PyCFunction)kernel_add, METH_O, "add($self, key, /)\n--\n\nAdd a key."},
    {"update", (PyCFunction)kernel_update, METH_O, "update($self, keys, /)\n--\n\nAdd every key."},
    {"contains_many", (PyCFunction)kernel_contains_many, METH_O,
     "contains_many($self, keys, /)\n--\n\n"
     "For each key, False if it is definitely absent and True if it may be present."},
    {"__init_subclass__", (PyCFunction)kernel_init_subclass, METH_NOARGS | METH_CLASS, NULL},
    {NULL},
};

static PyTypeObject KernelType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "bloomguard.filter._speedups.Kernel",
    .tp_doc = "Sets and tests keys in a little-endian bitarray of whole blocks.",
    .tp_basicsize = sizeof(Kernel),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .tp_new = PyType_GenericNew,
    .tp_init = (initproc)kernel_init,
    .tp_dealloc = (destructor)kernel_dealloc,
    .tp_methods = kernel_methods,
    .tp_as_sequence = &(PySequenceMethods){.sq_contains = (objobjproc)kernel_contains},
};

/* CPython's fast call path needs a method of the object's exact type: give BloomFilter its own. */
static PyObject *kernel_init_subclass(PyTypeObject *subclass, PyObject *Py_UNUSED(unused))
{
    if (subclass->tp_base != &KernelType || PyDict_GetItemString(subclass->tp_dict, "add"))
        Py_RETURN_NONE;
    PyObject *add = PyDescr_NewMethod(subclass, &kernel_methods[0]);
    int status = add ? PyObject_SetAttrString((PyObject *)subclass, "add", add) : -1;
    Py_XDECREF(add);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *positions(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *key;
    unsigned long long blocks;
    Filter filter = {0};
    Hash hash;

    if (!PyArg_ParseTuple(args, "OIKI", &key, &filter.seed, &blocks, &filter.probes))
        return NULL;
    filter.blocks = blocks;
    if (hash_key(&filter, key, &hash) < 0)
        return NULL;
    PyObject *found = PyList_New(filter.probes);
    uint64_t block_start = block_number(&filter, hash) * BLOCK_BYTES * 8;
    Py_ssize_t filled = 0;
    if (found)
        FOR_EACH_PROBE(&filter, hash, bit,
                       PyList_SET_ITEM(found, filled++, PyLong_FromUnsignedLongLong(block_start + bit)));
    if (PyErr_Occurred())
        Py_CLEAR(found);
    return found;
}

static struct PyModuleDef speedups = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bloomguard.filter._speedups",
    .m_size = -1,
    .m_methods = (PyMethodDef[]){
        {"positions", positions, METH_VARARGS, "The bits that stand for a key."},
        {NULL},
    },
};

PyMODINIT_FUNC PyInit__speedups(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("bmi2"))
        KernelType.tp_as_sequence->sq_contains = (objobjproc)kernel_contains_avx512;
#endif
    PyObject *keys = PyImport_ImportModule("bloomguard.filter._keys");
    if (!keys)
        return NULL;
    encode_key = PyObject_GetAttrString(keys, "encode_key");
    many_keys = encode_key ? PyObject_GetAttrString(keys, "many_keys") : NULL;
    Py_DECREF(keys);
    PyObject *module = many_keys ? PyModule_Create(&speedups) : NULL;
    if (module && PyModule_AddType(module, &KernelType) < 0)
        Py_CLEAR(module);
    return module;
}
