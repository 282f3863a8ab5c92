/* The kernel in C: the paths that every lookup and write takes. Each header names its twin. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

static PyObject *lmdb_error;
static long long current_pid; /* kept up to date in every kind of fork */

#include "../../filter/kernel.h"
#include "calls.h"
#include "ledger.h"
#include "verdict.h"
#include "recording.h"
#include "transaction.h"
#include "environment.h"
#include "cursor.h"
#include "pages.h"
#include "type_tables.h"

static struct PyModuleDef speedups = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bloomguard.lmdb._lookup._speedups",
    .m_size = -1,
    .m_methods = (PyMethodDef[]){METHOD("keys_from", keys_from, METH_VARARGS, NULL), {NULL}},
};

static void note_pid(void)
{
    current_pid = getpid();
}

PyMODINIT_FUNC PyInit__speedups(void)
{
    PyTypeObject *types[] = {&FilterType, &StoreType, &ChangesType, &DatabaseType,
                             &TransactionType, &EnvironmentType, &CursorType, &CandidatesType};
    note_pid();
    if (pthread_atfork(NULL, NULL, note_pid))
        return PyErr_NoMemory();
    PyObject *lmdb = PyImport_ImportModule("lmdb");
    lmdb_error = lmdb ? PyObject_GetAttrString(lmdb, "Error") : NULL;
    Py_XDECREF(lmdb);
    PyObject *module = lmdb_error ? PyModule_Create(&speedups) : NULL;
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i]) < 0)
            Py_CLEAR(module);
    return module;
}
