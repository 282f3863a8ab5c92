"""Describes what the package offers. To record a release: python -m tests.support.interface."""

import importlib
import inspect
import json

import click

from bloomguard._cli import main

MODULES = ["bloomguard", "bloomguard.lmdb", "bloomguard.prometheus", "bloomguard.sql"]


def parameters(function):
    """Each as [name, kind, default], or None where C hides them."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if p.name != "self"
    ]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bloomguard")]
    fields = {name for base in ours for name in getattr(base, "__dataclass_fields__", ())}
    for name in sorted(fields.union(*map(vars, ours))):
        is_operator = name.endswith("__") and inspect.isroutine(getattr(cls, name, None))
        if not name.startswith("_") or (
            is_operator and name not in ("__new__", "__init__", "__subclasshook__")
        ):
            yield name, getattr(cls, name, None)


def python_names():
    from alembic.operations import Operations

    import bloomguard.alembic  # noqa: F401

    names = {f"op.{name}": getattr(Operations, name) for name in ("create_guard", "drop_guard")}
    names["bloomguard.lmdb.open"] = importlib.import_module("bloomguard.lmdb").open
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            names[path] = value
            if inspect.isclass(value):
                names.update({f"{path}.{member}": found for member, found in members(value)})
    return names


def commands():
    """For each command, its arguments in order, and its flags with their defaults."""

    def describe(command):
        options = [p for p in command.get_params(context) if isinstance(p, click.Option)]
        return {
            "arguments": [
                [p.name, p.nargs, p.required]
                for p in command.params
                if isinstance(p, click.Argument)
            ],
            "flags": {flag: p.is_flag for p in options for flag in p.opts},
        }

    context = click.Context(main, **main.context_settings)
    return {name: describe(command) for name, command in {"": main, **main.commands}.items()}


if __name__ == "__main__":
    offered = {name: parameters(value) for name, value in python_names().items()}
    sections = {"python": offered, "commands": commands()}
    blocks = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(one)}" for name, one in section.items())
        + "\n }"
        for title, section in sections.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
