"""This module builds HTML pages with SVG plots. It escapes every string, so text stays text."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from math import ceil, floor, log10
from pathlib import Path
from typing import TypeAlias


@dataclass(frozen=True)
class Element:
    """This is finished markup. Unlike a string, it goes into a page without being escaped."""

    markup: str


Content: TypeAlias = "Element | str | Iterable[Content] | None"


def tag(selector: str, *children: Content, **attributes: str | float) -> Element:
    """Return an element with these children and attributes.

    `selector` is its name and its classes, as in `p.note`. A `_` in an attribute's name becomes
    `-`.
    """
    name, *classes = selector.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    shown = "".join(
        f' {key.replace("_", "-")}="{escape(_attribute_text(value))}"'
        for key, value in attributes.items()
    )
    return Element(f"<{name}{shown}>{_markup(children)}</{name}>")


def _attribute_text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{round(value, 1):g}"


def _markup(content: Content) -> str:
    if isinstance(content, Element):
        return content.markup
    if isinstance(content, str):
        return escape(content)
    return "".join(map(_markup, content or ()))


_META_TAGS = (
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def write_document(path: Path, title: str, *content: Content) -> None:
    """Write one page that needs no script, font or network."""
    style = files("dyadkey").joinpath("page.css").read_text("utf-8")
    head = tag("head", Element(_META_TAGS), tag("title", title), tag("style", Element(style)))
    page = tag("html", head, tag("body", tag("main", content)), lang="en")
    path.write_text(f"<!doctype html>\n{page.markup}\n", "utf-8", "backslashreplace")


def section(title: str, *content: Content) -> Element:
    return tag("section", tag("h2", title), content)


def sentence(text: str) -> str:
    """Return the text with a capital first letter, and the rest unchanged."""
    return text[:1].upper() + text[1:]


def definitions(entries: Iterable[tuple[str, Content]]) -> Element:
    """Return a definition list of names and their values."""
    return tag("dl", ([tag("dt", name), tag("dd", value)] for name, value in entries))


def facts(values: dict[str, str]) -> Element:
    """Return a row of large figures, each above its name."""
    return tag("div.facts", (tag("p", tag("b", value), name) for name, value in values.items()))


def figure(title: str, caption: str, *content: Content) -> Element:
    return tag("figure", tag("figcaption", tag("h3", title), tag("p", caption)), content)


def legend(entries: Iterable[tuple[str, str]]) -> Element:
    """Return a plot's legend, from the style and the text of each entry."""
    return tag("ul.legend", (tag("li", tag(f"i.{style}"), text) for style, text in entries))


def waterfall(total: int, parts: Iterable[tuple[str, int, str]]) -> Element:
    """Return a chart in which each part is taken from what the earlier ones left of `total`.

    A part is given as its name, its size and its style.
    """
    rows, remaining = [], 1.0
    for name, size, style in parts:
        share = min(remaining, max(0, size) / max(total, 1))
        remaining -= share
        bar = tag(f"span.{style}", style=f"margin-left:{remaining:.2%};width:{share:.2%}")
        cells = tag("td.track", bar if share else None), tag("td.number", f"{max(0, size):,}")
        rows.append(tag("tr", tag("th", name), cells))
    return tag("table.flow", rows)


_PLOT_WIDTH, _PLOT_HEIGHT = 460, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 444, 12, 206


def short(number: float) -> str:
    """Write a number with at most four significant digits, and with k, M, G or T if it is large."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(number) >= size:
            return f"{number / size:.4g}{suffix}"
    return f"{number:.4g}"


def ticks(top: float, bottom: float = 0) -> list[float]:
    """Return about six round values that reach from `bottom` to `top`, or just beyond them."""
    unit = 10.0 ** floor(log10((top - bottom) / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if 5 * unit * factor >= top - bottom)
    return [step * number for number in range(floor(bottom / step), ceil(top / step) + 1)]


class Axes:
    """This turns data into the coordinates of one SVG plot, and draws shapes in them."""

    def __init__(
        self, x_top: float, y_top: float, x_bottom: float = 0, y_bottom: float = 0
    ) -> None:
        self._x_bottom, self._x_top = x_bottom, _axis_top(x_bottom, x_top)
        self._y_ticks = ticks(_axis_top(y_bottom, y_top), y_bottom)

    def x(self, value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (value - self._x_bottom) / (self._x_top - self._x_bottom)

    def y(self, value: float) -> float:
        bottom, top = self._y_ticks[0], self._y_ticks[-1]
        return _BOTTOM - (_BOTTOM - _TOP) * (value - bottom) / (top - bottom)

    def round_x_labels(self) -> list[tuple[float, str]]:
        """Return round values on the x axis, each with its label."""
        bottom, top = self._x_bottom, self._x_top
        return [(value, short(value)) for value in ticks(top, bottom) if bottom <= value <= top]

    def line(self, style: str, points: Iterable[tuple[float, float]]) -> Element:
        path = " ".join(f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in points)
        return tag(f"polyline.{style}", points=path)

    def dot(self, style: str, x: float, y: float, radius: float = 3) -> Element:
        return tag(f"circle.{style}", cx=self.x(x), cy=self.y(y), r=radius)

    def bar(self, style: str, left: float, right: float, value: float, title: str) -> Element:
        """Return a bar from the x axis up to `value`, which shows `title` as its tooltip."""
        x, y = self.x(left), self.y(value)
        size = {"width": self.x(right) - x, "height": _BOTTOM - y}
        return tag(f"rect.{style}", tag("title", title), x=x, y=y, **size)

    def draw(
        self,
        shapes: Content,
        x_labels: Iterable[tuple[float, str]],
        x_title: str,
        y_label: Callable[[float], str] = short,
    ) -> Element:
        """Return the whole plot: the grid and the labels, with the shapes on top."""
        grid = [
            [
                tag("line.grid", x1=_LEFT, x2=_RIGHT, y1=self.y(value), y2=self.y(value)),
                tag("text.end", y_label(value), x=_LEFT - 8, y=self.y(value) + 4),
            ]
            for value in self._y_ticks
        ]
        labels = [tag("text", text, x=self.x(value), y=_BOTTOM + 18) for value, text in x_labels]
        title = tag("text", x_title, x=(_LEFT + _RIGHT) / 2, y=_PLOT_HEIGHT - 6)
        return tag(
            "svg",
            grid,
            labels,
            title,
            shapes,
            viewBox=f"0 0 {_PLOT_WIDTH} {_PLOT_HEIGHT}",
            role="img",
        )


def _axis_top(bottom: float, top: float) -> float:
    """Return `top`, or a higher value if the axis would otherwise have no length."""
    if top - bottom > 1e-9 * abs(bottom) + 1e-300:
        return top
    return bottom + max(1, abs(bottom) / 100)
