"""Writes the lines that a report offers for pasting."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bloomguard.sql._survey.spelling import IMPORT_FUNC, Spelling

_NO_WINDOW = ("quiet_window=0",)


class Choice(NamedTuple):
    """A key that is worth guarding."""

    spelling: Spelling
    options: Mapping[str, float]
    attached: Sequence[str]
    is_async: bool

    @property
    def guard_class(self) -> str:
        return "AsyncGuard" if self.is_async else "Guard"

    @property
    def key(self) -> str:
        parts = ", ".join(self.spelling.parts)
        return f"({parts})" if len(self.spelling.parts) > 1 else parts

    @property
    def setting(self) -> tuple[str, ...]:
        return tuple(f"{name}={value}" for name, value in self.options.items())


def imports_for(choices: Sequence[Choice]) -> str:
    ours = [f"from bloomguard.sql import {choice.guard_class}" for choice in choices]
    theirs = sorted(line for choice in choices for line in choice.spelling.imports)
    return "\n".join(dict.fromkeys(ours + theirs))


def code_for(choices: Sequence[Choice]) -> str:
    """Lines that run as they are, with one guard for each setting."""
    lines = []
    for n, setting in enumerate(sorted({choice.setting for choice in choices})):
        name = "guard" if n == 0 else "quiet_guard" if setting != _NO_WINDOW else "busy_guard"
        alike = [choice for choice in choices if choice.setting == setting]
        arguments = ["engine", *(choice.key for choice in alike), *setting]
        lines.append(f"{name} = {choices[0].guard_class}({', '.join(arguments)})")
        if "triggers" not in alike[0].options:
            lines.append(f"{'await ' * choices[0].is_async}{name}.install()")
        lines += _attaching(name, alike)
    return "\n".join(lines)


def declarations_for(choices: Sequence[Choice]) -> str:
    """The same keys, declared beside their tables."""
    if not choices or "triggers" in choices[0].options:
        return ""
    by_model: dict[str, list[str]] = {}
    by_family: dict[str, Choice] = {}
    elsewhere = []
    for choice in choices:
        spelling = choice.spelling
        if spelling.model:
            names = (json.dumps(name, ensure_ascii=False) for name in spelling.columns)
            by_model.setdefault(spelling.model, []).append(_guarded(names, choice))
            by_family.setdefault(spelling.family, choice)
        else:
            elsewhere.append(choice)
    lines = ["from bloomguard.sql import Guarded"]
    for model, keys in by_model.items():
        lines += ["", f"# In class {model}, beside any __table_args__ that it has:"]
        lines.append(f"__table_args__ = ({', '.join(keys)}{',' * (len(keys) == 1)})")
    for choice in elsewhere:
        lines += ["", "# Below the definition of its table:"]
        lines += [line for line in choice.spelling.imports if line == IMPORT_FUNC][:1]
        lines.append(_guarded(choice.spelling.parts, choice))
    guarded = [f"{choice.spelling.model}.metadata" for choice in by_family.values()]
    guarded += [choice.key for choice in elsewhere]
    return "\n".join([
        *lines,
        "",
        "# Alembic's autogenerate drafts the migration that installs this. Otherwise create_all()",
        "# does on a new table, and guard.install() on an old one. Where the application starts:",
        imports_for([*by_family.values(), *elsewhere]),
        "",
        f"guard = {choices[0].guard_class}(engine, {', '.join(guarded)})",
        *_attaching("guard", choices),
    ])  # fmt: skip


def _guarded(columns: Iterable[str], choice: Choice) -> str:
    return f"Guarded({', '.join([*columns, *choice.setting])})"


def _attaching(name: str, choices: Iterable[Choice]) -> list[str]:
    attached = sorted({what for choice in choices for what in choice.attached})
    return [f"{name}.attach({what})" for what in attached]
