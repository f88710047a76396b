"""What a plan file may hold, as read off the plan's own model."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel

from agent.text_files import plain


def canonical(word: str) -> str:
    return re.sub(r"[ -]", "_", plain(word).strip().lower())


def sub_table(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    models = (
        part
        for part in _parts_of_field(model, name)
        if isinstance(part, type) and issubclass(part, BaseModel)
    )
    return next(models, None)


def choices(model: type[BaseModel], name: str) -> list[str]:
    return [part for part in _parts_of_field(model, name) if isinstance(part, str)]


def _parts_of_field(model: type[BaseModel], name: str) -> Iterator[Any]:
    field = model.model_fields.get(name)
    parts: list[Any] = [field.annotation] if field else []
    while parts:
        part = parts.pop()
        yield part
        parts += get_args(part)
