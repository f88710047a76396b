"""Writes a plan as TOML that a person can read and edit."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from protocol.plan import Draft
from protocol.text import printable

_WIDTH = 100
_MAX_INLINE_JOINT = 64


def write_plan(path: Path, plan: Draft, comments: Mapping[str, str] = {}, header: str = "") -> None:
    """`comments` go above the fields that they name, such as `block`, `eve` or `quantiser.bob`.

    A field at its default is left out unless it has a comment. A long joint goes to
    `<stem>-joint.csv` beside the plan.
    """
    fields = {"version": plan.version} | _remarkable(plan, "", comments)
    if len(plan.joint) > _MAX_INLINE_JOINT:
        joint_path = path.with_name(f"{path.stem}-joint.csv")
        with joint_path.open("w", encoding="ascii") as file:
            file.write("x,y,weight\n")
            file.writelines(f"{x},{y},{weight}\n" for x, y, weight in plan.joint)
        fields["joint"] = joint_path.name
    lines = [*_comment(header), "", *_table(fields, "", comments)]
    path.write_text("\n".join(lines).lstrip() + "\n", encoding="utf-8")


def _remarkable(model: BaseModel, prefix: str, comments: Mapping[str, str]) -> dict[str, Any]:
    def has_comment(key: str) -> bool:
        return any(name == key or name.startswith(f"{key}.") for name in comments)

    defaults = {name: field.default for name, field in type(model).model_fields.items()}
    return {
        name: value
        for name, value in model
        if value is not None and (value != defaults[name] or has_comment(prefix + name))
    }


def _table(fields: dict[str, Any], prefix: str, comments: Mapping[str, str]) -> Iterator[str]:
    # In TOML, a table's own keys must come before its sub-tables.
    for name, value in sorted(fields.items(), key=lambda item: isinstance(item[1], BaseModel)):
        key = prefix + name
        comment = list(_comment(comments.get(key, "")))
        if isinstance(value, BaseModel):
            yield from ["", *comment, f"[{key}]"]
            yield from _table(_remarkable(value, f"{key}.", comments), f"{key}.", comments)
        else:
            yield from ["", *comment] if comment else []
            yield from _assignment(name, value)


def _assignment(name: str, value: Any) -> Iterator[str]:
    line = f"{name} = {_literal(value)}"
    if len(line) <= _WIDTH or not isinstance(value, tuple):
        yield line
        return
    yield f"{name} = ["
    line = "   "
    for item in map(_literal, value):
        if len(line) + len(item) + 2 > _WIDTH and line.strip():
            yield line
            line = "   "
        line += f" {item},"
    yield from [line, "]"]


def _literal(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, BaseModel):
        items = _remarkable(value, "", {}).items()
        return f"{{ {', '.join(f'{name} = {_literal(item)}' for name, item in items)} }}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | str) else str(value)


def _comment(text: str) -> Iterator[str]:
    for paragraph in text.splitlines():
        lines = textwrap.wrap(printable(paragraph, len(paragraph)), _WIDTH - 2)
        yield from (f"# {line}".rstrip() for line in lines or [""])
