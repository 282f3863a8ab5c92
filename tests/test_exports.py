"""A user can annotate every argument and result without importing a private module."""

import inspect
import typing

import bloomguard
import bloomguard.cache
import bloomguard.sql
from tests.support import interface

MODULES = [bloomguard, bloomguard.cache, bloomguard.sql]
EXPORTED = [getattr(module, name) for module in MODULES for name in module.__all__]


def functions_of(exported):
    if not inspect.isclass(exported):
        return [exported] if inspect.isfunction(exported) else []
    members = [exported.__init__, *(member for _, member in interface.members(exported))]
    found = (getattr(member, "fget", getattr(member, "__func__", member)) for member in members)
    return [function for function in found if inspect.isfunction(function)]


def private_classes(annotation):
    for part in annotation if isinstance(annotation, list) else typing.get_args(annotation):
        yield from private_classes(part)
    is_ours = inspect.isclass(annotation) and annotation.__module__.startswith("bloomguard")
    if is_ours and annotation not in EXPORTED:
        yield annotation


def test_every_class_in_a_public_signature_is_exported():
    annotations = [
        annotation
        for exported in EXPORTED
        for function in functions_of(exported)
        for annotation in function.__annotations__.values()
    ]
    assert bloomguard.Sizing in annotations
    assert list(private_classes(annotations)) == []


def test_the_aliases_are_types_at_run_time():
    for alias in (bloomguard.Key, bloomguard.Progress, bloomguard.State, bloomguard.sql.KeyColumns):
        assert type(None) in typing.get_args(alias | None)
