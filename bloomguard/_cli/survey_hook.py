"""`bloomguard survey` copies this to the front of PYTHONPATH, as sitecustomize.py.

Every Python that the command starts runs it, whatever its packages. So it keeps to the syntax of
3.6, and imports nothing new until the process makes its first SQLAlchemy engine.
"""

import os
import sys

TYPE_CHECKING = False  # importing typing would take longer than all the rest
if TYPE_CHECKING:
    from typing import Any

_DIRECTORY = os.path.dirname(os.path.abspath(__file__))
_DIALECTS = "sqlalchemy.engine.interfaces"


class _Finder:
    """Leaves the finding to the others, and only adds a step after one module has run."""

    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "Any":
        if name != _DIALECTS:
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (one.find_spec(name, path, target) for one in others if hasattr(one, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        if spec and hasattr(spec.loader, "exec_module"):
            run = spec.loader.exec_module

            def run_and_watch(module: "Any") -> None:
                run(module)
                if module.__name__ == _DIALECTS:  # one loader may serve a whole archive
                    _watch_new_engines(module)

            spec.loader.exec_module = run_and_watch
        return spec


def _watch(dialect_class: type, engine: "Any") -> None:
    """It replaces `Dialect.engine_created`, which is `create_engine`'s last step and is empty."""
    try:
        from bloomguard.sql._survey.everywhere import watch
    except (ImportError, AttributeError, SyntaxError):  # it is missing, or does not fit here
        _say_unwatched()
    else:
        watch(engine, _DIRECTORY)


def _watch_new_engines(module: "Any") -> None:
    module.Dialect.engine_created = classmethod(_watch)


def _say_unwatched() -> None:
    import contextlib

    path = os.path.join(_DIRECTORY, str(os.getpid()) + ".unwatched")
    with contextlib.suppress(OSError), open(path, "wb") as file:
        file.write(os.fsencode(sys.executable))


def _run_the_usual_sitecustomize() -> None:
    """If there is none, `site` takes the ImportError as it always does."""
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != _DIRECTORY]
    del sys.modules["sitecustomize"]
    __import__("sitecustomize")


if __name__ == "sitecustomize":
    if _DIALECTS in sys.modules:  # a .pth file has imported it
        _watch_new_engines(sys.modules[_DIALECTS])
    else:
        sys.meta_path.insert(0, _Finder())
    _run_the_usual_sitecustomize()
