/* The tables that make Python types of the structs and functions in _speedups.c. */

#define METHOD(name, function, flags, doc) {name, (PyCFunction)(void (*)(void))function, flags, doc}
#define WITH_KEYWORDS (METH_FASTCALL | METH_KEYWORDS)
#define GET_DOC "get($self, key, default=None, db=None)\n--\n\nThe value of `key`, or `default`."
#define CORE_TYPE(name, Struct, dealloc)                               \
    PyVarObject_HEAD_INIT(NULL, 0)                                 \
    .tp_name = "bloomguard.lmdb._lookup._speedups." name,        \
    .tp_basicsize = sizeof(Struct),                                \
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,          \
    .tp_new = PyType_GenericNew,                                   \
    .tp_dealloc = (destructor)dealloc

/* CPython's fast call path needs a method of the object's exact type: give the subclass its own
 * copy of each public method in its base's table. */
static PyObject *init_subclass(PyTypeObject *subclass, PyObject *Py_UNUSED(unused))
{
    PyTypeObject *base = subclass->tp_base;
    if (base->tp_flags & Py_TPFLAGS_HEAPTYPE)
        Py_RETURN_NONE;
    for (PyMethodDef *method = base->tp_methods; method && method->ml_name; method++) {
        if (method->ml_name[0] == '_' || PyDict_GetItemString(subclass->tp_dict, method->ml_name))
            continue;
        PyObject *copy = PyDescr_NewMethod(subclass, method);
        int status = copy ? PyObject_SetAttrString((PyObject *)subclass, method->ml_name, copy) : -1;
        Py_XDECREF(copy);
        if (status < 0)
            return NULL;
    }
    Py_RETURN_NONE;
}

static PyTypeObject FilterType = {
    CORE_TYPE("FilterCore", DatabaseFilter, filter_dealloc),
    .tp_methods = (PyMethodDef[]){
        METHOD("watch", filter_watch, METH_VARARGS, NULL),
        METHOD("counts", filter_counts, METH_NOARGS, NULL),
        {NULL},
    },
    .tp_members = (PyMemberDef[]){
        {"raw", T_OBJECT_EX, offsetof(DatabaseFilter, raw)},
        {"owner", T_OBJECT_EX, offsetof(DatabaseFilter, owner)},
        {"enabled", T_BOOL, offsetof(DatabaseFilter, enabled)},
        {"usable_from", T_LONGLONG, offsetof(DatabaseFilter, usable_from)},
        {NULL},
    },
};

static PyTypeObject StoreType = {
    CORE_TYPE("StoreCore", Store, store_dealloc),
    .tp_methods = (PyMethodDef[]){METHOD("watch_ids", store_watch_ids, METH_O, NULL), {NULL}},
    .tp_members = (PyMemberDef[]){
        {"raw", T_OBJECT_EX, offsetof(Store, raw)},
        {"clock", T_LONGLONG, offsetof(Store, clock)},
        {NULL},
    },
};

static PyTypeObject DatabaseType = {
    CORE_TYPE("DatabaseCore", Database, database_dealloc),
    .tp_members = (PyMemberDef[]){{"_filter", T_OBJECT_EX, offsetof(Database, filter)}, {NULL}},
};

static PyTypeObject TransactionType = {
    CORE_TYPE("TransactionCore", Transaction, transaction_dealloc),
    .tp_methods = (PyMethodDef[]){
        METHOD("get", transaction_get, WITH_KEYWORDS, GET_DOC),
        METHOD("__enter__", transaction_enter, METH_NOARGS, NULL),
        METHOD("__exit__", transaction_exit, METH_FASTCALL, NULL),
        METHOD("__init_subclass__", init_subclass, METH_NOARGS | METH_CLASS, NULL),
        {NULL},
    },
    .tp_members = (PyMemberDef[]){
        {"env", T_OBJECT_EX, offsetof(Transaction, env)},
        {"_raw", T_OBJECT_EX, offsetof(Transaction, raw)},
        {"_db", T_OBJECT_EX, offsetof(Transaction, db)},
        {"_snapshot", T_LONGLONG, offsetof(Transaction, snapshot)},
        {"_began_at", T_LONGLONG, offsetof(Transaction, began_at)},
        {NULL},
    },
};

static PyTypeObject EnvironmentType = {
    CORE_TYPE("EnvironmentCore", Environment, environment_dealloc),
    .tp_methods = (PyMethodDef[]){
        METHOD("get", environment_get, WITH_KEYWORDS, GET_DOC),
        METHOD("begin", environment_begin, WITH_KEYWORDS,
               "begin($self, db=None, parent=None, write=False, buffers=False)\n--\n\n"
               "Start a transaction, as py-lmdb does."),
        METHOD("__init_subclass__", init_subclass, METH_NOARGS | METH_CLASS, NULL),
        {NULL},
    },
    .tp_members = (PyMemberDef[]){
        {"_filters", T_OBJECT_EX, offsetof(Environment, filters)},
        {"_main", T_OBJECT_EX, offsetof(Environment, main)},
        {"_transaction_type", T_OBJECT_EX, offsetof(Environment, transaction_type)},
        {NULL},
    },
};

static struct PyModuleDef speedups = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bloomguard.lmdb._lookup._speedups",
    .m_size = -1,
};

PyMODINIT_FUNC PyInit__speedups(void)
{
    const struct { PyObject **string; const char *text; } strings[] = {
        {&s_begin, "begin"}, {&s_slow_begin, "_begin"}, {&s_id, "id"}, {&s_get, "get"},
        {&s_enter, "__enter__"}, {&s_exit, "__exit__"}, {&s_abort, "abort"},
        {get_parameters, "key"}, {get_parameters + 1, "default"}, {get_parameters + 2, "db"},
        {begin_parameters, "db"}, {begin_parameters + 1, "parent"},
        {begin_parameters + 2, "write"}, {begin_parameters + 3, "buffers"},
    };
    for (size_t i = 0; i < Py_ARRAY_LENGTH(strings); i++)
        if (!(*strings[i].string = PyUnicode_InternFromString(strings[i].text)))
            return NULL;
    PyObject *module = PyModule_Create(&speedups);
    PyTypeObject *types[] = {&FilterType, &StoreType, &DatabaseType, &TransactionType, &EnvironmentType};
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i]) < 0)
            Py_CLEAR(module);
    return module;
}
