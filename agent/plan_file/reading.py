"""Reads a plan, forgiving what has one clear meaning."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from agent.plan_file.mistakes import MistakeError, describe, first_mistake
from agent.plan_file.model import canonical, choices, sub_table
from agent.plan_file.weights import read_joint, whole_weights
from agent.text_files import name_of, parse_toml, read_text
from protocol.errors import InputError
from protocol.plan import Draft, Plan

MAX_PLAN_BYTES = 2**26
_VERSION = Draft.model_fields["version"].default


def load_plan(path: Path) -> Plan:
    from protocol.sizing import complete  # slow to import

    draft = load_draft(path)
    try:
        return complete(draft)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None


def load_draft(path: Path) -> Draft:
    text = read_text(path, MAX_PLAN_BYTES)
    table = parse_toml(text, name_of(path), Decimal)
    try:
        fields = dict(_tidy(table, Draft, ()))
        _check_version(fields.get("version"))
        _resolve_tables(fields, path)
        try:
            return Draft.model_validate(fields)
        except ValidationError as error:
            raise first_mistake(error) from None
    except MistakeError as mistake:
        raise InputError(f"{name_of(path)}: {describe(mistake, text)}") from None


def draft_of(fields: Mapping[str, Any]) -> Draft:
    try:
        return Draft.model_validate(dict(fields))
    except ValidationError as error:
        raise InputError(f"the plan: {describe(first_mistake(error), '')}") from None


def _tidy(
    table: dict[str, Any], model: type[BaseModel], place: tuple[str, ...]
) -> Iterator[tuple[str, Any]]:
    """The table's items, with keys and choices spelled as the model spells them."""
    seen = set()
    for key, value in table.items():
        name = canonical(key)
        if name in seen:
            raise MistakeError((*place, name), "is set twice")
        seen.add(name)
        if isinstance(value, dict) and (inner := sub_table(model, name)):
            yield name, dict(_tidy(value, inner, (*place, name)))
        elif isinstance(value, str) and canonical(value) in choices(model, name):
            yield name, canonical(value)
        elif not place and name in ("weights", "joint"):
            yield name, value
        else:
            yield name, _plain_numbers(value)


def _plain_numbers(value: Any) -> Any:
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
