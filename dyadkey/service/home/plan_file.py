"""Plans are stored as TOML files. The reader accepts any spelling that has one clear meaning."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from dyadkey.protocol.errors import InputError, printable
from dyadkey.protocol.plan import Draft, Plan
from dyadkey.samples.decoding import name_of, parse_toml, read_text
from dyadkey.service.home.plan_mistakes import (
    MistakeError,
    canonical,
    choices,
    describe,
    first_mistake,
    sub_table,
)
from dyadkey.service.home.plan_weights import read_joint, whole_weights

MAX_PLAN_BYTES = 2**26
_VERSION = Draft.model_fields["version"].default


def load_plan(path: Path, check: bool = False) -> Plan:
    """Read a plan, and fill in the sizes that it leaves open.

    With `check`, refuse a plan whose net yield is negative even if it leaves no size open.
    """
    from dyadkey.protocol.sizing import complete, complete_and_check  # It is slow to import.

    draft = load_draft(path)
    try:
        return complete_and_check(draft) if check else complete(draft)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None


def load_draft(path: Path) -> Draft:
    """Read a plan as it is written. Raise InputError that names the line of a mistake."""
    text = read_text(path, MAX_PLAN_BYTES)
    table = parse_toml(text, name_of(path), Decimal)
    try:
        fields = dict(_canonical_items(table, Draft, ()))
        _check_version(fields.get("version"))
        _resolve_tables(fields, path)
        try:
            return Draft.model_validate(fields)
        except ValidationError as error:
            raise first_mistake(error) from None
    except MistakeError as mistake:
        raise InputError(f"{name_of(path)}: {describe(mistake, text)}") from None


def draft_of(fields: Mapping[str, Any]) -> Draft:
    """Return the draft that has these fields, or raise InputError that names a mistake."""
    try:
        return Draft.model_validate(dict(fields))
    except ValidationError as error:
        raise InputError(f"the plan: {describe(first_mistake(error), '')}") from None


def _canonical_items(
    table: dict[str, Any], model: type[BaseModel], place: tuple[str, ...]
) -> Iterator[tuple[str, Any]]:
    """Yield the table's items, with keys and choices spelled as the model spells them.

    The numbers in `weights` and `joint` stay exact, for `_resolve_tables`.
    """
    seen = set()
    for key, value in table.items():
        name = canonical(key)
        if name in seen:
            raise MistakeError((*place, name), "is set twice")
        seen.add(name)
        if isinstance(value, dict) and (inner := sub_table(model, name)):
            yield name, dict(_canonical_items(value, inner, (*place, name)))
        elif isinstance(value, str) and canonical(value) in choices(model, name):
            yield name, canonical(value)
        elif not place and name in ("weights", "joint"):
            yield name, value
        else:
            yield name, _plain_numbers(value)


def _plain_numbers(value: Any) -> Any:
    """Return the value with every Decimal in it turned into an int if it is whole, else a float."""
    if isinstance(value, list):
        return [_plain_numbers(item) for item in value]
    if isinstance(value, dict):
        return {canonical(key): _plain_numbers(item) for key, item in value.items()}
    if isinstance(value, Decimal):
        number = float(value)
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return value


def _check_version(version: object) -> None:
    if isinstance(version, int) and _VERSION < version < 2**64:
        raise MistakeError(
            ("version",),
            f"is {version}, and this dyadkey reads plans of version {_VERSION}: upgrade dyadkey",
        )


def _resolve_tables(fields: dict[str, Any], path: Path) -> None:
    """Turn `weights` and `joint` into whole numbers, in place. A `joint` may name a CSV file."""
    weights, joint = fields.get("weights"), fields.get("joint")
    if isinstance(weights, list):
        fields["weights"] = whole_weights(weights, "weights")
    if isinstance(joint, str):
        try:
            fields["joint"] = read_joint(path.parent / joint.replace("\\", "/"))
        except InputError as error:
            raise MistakeError(("joint",), f"cannot be used: {error}") from None
    elif isinstance(joint, list):
        for number, row in enumerate(joint):
            if not isinstance(row, list) or len(row) != 3:
                raise MistakeError(("joint", number), "must be [x, y, weight]")
        scaled = whole_weights([row[2] for row in joint], "joint")
        fields["joint"] = [
            (*_plain_numbers(row[:2]), weight) for row, weight in zip(joint, scaled, strict=True)
        ]


# A plan is written as TOML that a person can read and edit.

_WIDTH = 100
_MAX_INLINE_JOINT = 64  # rows


def write_plan(path: Path, plan: Draft, comments: Mapping[str, str] = {}, header: str = "") -> None:
    """Write a plan, with each of the `comments` above the field that it names, such as `block`,
    `eve` or `quantiser.bob`.

    A field at its default is left out unless it has a comment. A long joint goes to
    `<stem>-joint.csv` beside the plan.
    """
    fields = {"version": plan.version} | _fields_to_write(plan, "", comments)
    if len(plan.joint) > _MAX_INLINE_JOINT:
        joint_path = path.with_name(f"{path.stem}-joint.csv")
        with joint_path.open("w", encoding="ascii") as file:
            file.write("x,y,weight\n")
            file.writelines(f"{x},{y},{weight}\n" for x, y, weight in plan.joint)
        fields["joint"] = joint_path.name
    lines = [*_comment_lines(header), "", *_table_lines(fields, "", comments)]
    path.write_text("\n".join(lines).lstrip() + "\n", encoding="utf-8")


def _fields_to_write(model: BaseModel, prefix: str, comments: Mapping[str, str]) -> dict[str, Any]:
    """Return the fields that are set, and that differ from their defaults or have a comment."""

    def has_comment(key: str) -> bool:
        return any(name == key or name.startswith(f"{key}.") for name in comments)

    defaults = {name: field.default for name, field in type(model).model_fields.items()}
    return {
        name: value
        for name, value in model
        if value is not None and (value != defaults[name] or has_comment(prefix + name))
    }


def _table_lines(fields: dict[str, Any], prefix: str, comments: Mapping[str, str]) -> Iterator[str]:
    # In TOML, a table's own keys must come before its sub-tables.
    for name, value in sorted(fields.items(), key=lambda item: isinstance(item[1], BaseModel)):
        key = prefix + name
        comment = list(_comment_lines(comments.get(key, "")))
        if isinstance(value, BaseModel):
            yield from ["", *comment, f"[{key}]"]
            yield from _table_lines(
                _fields_to_write(value, f"{key}.", comments), f"{key}.", comments
            )
        else:
            if comment:
                yield from ["", *comment]
            yield from _assignment_lines(name, value)


def _assignment_lines(name: str, value: Any) -> Iterator[str]:
    """Yield `name = value`, on several lines if the value is a long list."""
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
        items = _fields_to_write(value, "", {}).items()
        return f"{{ {', '.join(f'{name} = {_literal(item)}' for name, item in items)} }}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | str) else str(value)


def _comment_lines(text: str) -> Iterator[str]:
    for paragraph in text.splitlines():
        lines = textwrap.wrap(printable(paragraph, len(paragraph)), _WIDTH - 2)
        yield from (f"# {line}".rstrip() for line in lines or [""])
