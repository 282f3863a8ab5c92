"""Makes this process look like macOS or Windows, by taking away what that system lacks.

It shows that our code for those systems runs. It cannot show how their kernels and files behave.
"""

import builtins
import fnmatch
import importlib
import importlib.machinery
import sys

_ONLY_LINUX = {
    "fcntl": "F_OFD_* F_*LEASE F_*SIG",
    "mmap": "MADV_*HUGEPAGE",
    "os": "posix_fallocate posix_fadvise fdatasync memfd_create eventfd pipe2 sched_*affinity",
    "select": "epoll",
    "time": "CLOCK_BOOTTIME",
}
_ONLY_UNIX = {
    "mmap": "MADV_* MAP_* PROT_*",
    "os": "fork register_at_fork sched_* get*uid get*gid fchown fchmod chown pread pwrite statvfs "
    "killpg O_NOFOLLOW O_DIRECTORY O_NONBLOCK O_CLOEXEC",
    "select": "poll POLL*",
    "signal": "SIGURG SIGALRM SIGKILL SIGHUP SIGQUIT SIGUSR? setitimer pthread_*",
    "time": "CLOCK_* clock_gettime*",
}
_LACKS = {"darwin": [_ONLY_LINUX], "win32": [_ONLY_LINUX, _ONLY_UNIX]}
_LINUX_SYMBOLS = ("pthread_mutex_consistent", "pthread_mutexattr_setrobust", "__register_atfork")


def become(platform):
    """Call it before importing bloomguard. Other packages go on seeing Linux in `sys.platform`."""
    assert "bloomguard" not in sys.modules
    for name in ("asyncio", "click", "lmdb", "psycopg", "psycopg2", "rich.progress", "uuid"):
        importlib.import_module(name)  # these were built for Linux, and may use its calls

    def strip(module):
        for lacking in _LACKS[platform]:
            for pattern in lacking.get(module.__name__, "").split():
                for name in fnmatch.filter(list(vars(module)), pattern):
                    delattr(module, name)

    for name in {*_ONLY_LINUX, *_ONLY_UNIX}:
        strip(importlib.import_module(name))
    _after_loading_c_modules(strip)  # bloomguard loads copies of its own
    _show_platform_to_bloomguard(platform)
    sys.addaudithook(lambda event, arguments: _refuse_linux(platform, event, arguments))
    if platform == "win32":
        sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))


def _after_loading_c_modules(change):
    machinery = importlib.machinery
    for loader in (machinery.BuiltinImporter, machinery.ExtensionFileLoader):

        def exec_module(*arguments, original=loader.exec_module):
            original(*arguments)
            change(arguments[-1])

        loader.exec_module = exec_module


def _show_platform_to_bloomguard(platform):
    class OtherSys:
        def __getattr__(self, name):
            return platform if name == "platform" else getattr(sys, name)

    def import_module(name, globals=None, *others, original=builtins.__import__, **options):
        if name == "sys" and (globals or {}).get("__name__", "").startswith("bloomguard"):
            return OtherSys()
        return original(name, globals, *others, **options)

    builtins.__import__ = import_module


def _refuse_linux(platform, event, arguments):
    if event in ("open", "os.listdir", "os.scandir") and str(arguments[0]).startswith("/proc"):
        raise FileNotFoundError(2, "No such file or directory", arguments[0])
    if event == "ctypes.dlsym" and arguments[1] in _LINUX_SYMBOLS:
        raise AttributeError(arguments[1])
    if event == "ctypes.dlopen" and arguments[0] is None and platform == "win32":
        raise TypeError("LoadLibrary() argument 1 must be str, not None")
