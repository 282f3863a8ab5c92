/* Reads keys straight from a leaf page. twin_pages.py says the same in Python. */

enum { NODE_BYTES = 8, KINDS_OF_PAGE = 0x6F, LEAF = 0x02 };

/* Without LMDB's locks the page may change meanwhile, so each number is read once and checked. */
static PyObject *read_keys(const Py_buffer *key, size_t page_size, size_t header, size_t base)
{
    size_t offset = (uintptr_t)key->buf % page_size;
    const char *page = (const char *)key->buf - offset;
    const volatile uint16_t *words = (const uint16_t *)page;
    size_t at = header / 2, end = Py_MIN(page_size, words[header / 2 - 2] + base) / 2;
    while (at < end && words[at] + base + NODE_BYTES != offset)
        at++;
    if (at >= end || end > page_size / 2 || (words[header / 2 - 3] & KINDS_OF_PAGE) != LEAF)
        return NULL;
    PyObject *keys = PyList_New(end - at);
    for (size_t i = 0; keys && at + i < end; i++) {
        size_t start = words[at + i] + base + NODE_BYTES;
        size_t size = start % 2 || start > page_size ? page_size : words[start / 2 - 1];
        int is_sound = start + size <= page_size && (i || size == (size_t)key->len);
        PyObject *copy = is_sound ? PyBytes_FromStringAndSize(page + start, size) : NULL;
        if (copy)
            PyList_SET_ITEM(keys, i, copy);
        else
            Py_CLEAR(keys);
    }
    return keys;
}

static PyObject *keys_from(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer key;
    unsigned short header, base;
    unsigned int page_size;
    if (!PyArg_ParseTuple(args, "y*IHH", &key, &page_size, &header, &base))
        return NULL;
    PyObject *keys = header >= 6 && header < page_size ? read_keys(&key, page_size, header, base) : NULL;
    if (!keys && !PyErr_Occurred())
        keys = Py_BuildValue("[y#]", key.buf, key.len);
    PyBuffer_Release(&key);
    return keys;
}
