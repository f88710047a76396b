"""Builds HTML and SVG so that a string is always text: only an `Element` is markup."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import TypeAlias


@dataclass(frozen=True)
class Element:
    markup: str


Content: TypeAlias = "Element | str | Iterable[Content] | None"


def tag(selector: str, *children: Content, **attributes: str | float) -> Element:
    """`selector` is a name and its classes, as in `p.note`. `_` in an attribute becomes `-`."""
    name, *classes = selector.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    shown = "".join(
        f' {key.replace("_", "-")}="{escape(_value(value))}"' for key, value in attributes.items()
    )
    return Element(f"<{name}{shown}>{_markup(children)}</{name}>")


def _value(value: str | float) -> str:
    return value if isinstance(value, str) else f"{round(value, 1):g}"


def _markup(content: Content) -> str:
    if isinstance(content, Element):
        return content.markup
    if isinstance(content, str):
        return escape(content)
    return "".join(map(_markup, content or ()))
