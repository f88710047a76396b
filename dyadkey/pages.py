"""Building HTML pages with SVG plots. Text stays text."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from html import escape
from math import floor, log10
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


WIDTH, HEIGHT = 460, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 444, 12, 206


def short(number: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size:
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}"


def ticks(top: float) -> list[float]:
    """Up to six round values, from 0 to `top` or just beyond."""
    unit = 10.0 ** floor(log10(top / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if 5 * unit * factor >= top)
    return [step * number for number in range(6) if step * (number - 1) < top]


class Axes:
    def __init__(self, x_top: float, y_top: float) -> None:
        self._x_top = x_top or 1
        self._y_ticks = ticks(y_top or 1)

    def x(self, value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * value / self._x_top

    def y(self, value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * value / self._y_ticks[-1]

    def round_x_labels(self) -> list[tuple[float, str]]:
        return [(value, short(value)) for value in ticks(self._x_top) if value <= self._x_top]

    def line(self, style: str, points: Iterable[tuple[float, float]]) -> Element:
        path = " ".join(f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in points)
        return tag(f"polyline.{style}", points=path)

    def dot(self, style: str, x: float, y: float) -> Element:
        return tag(f"circle.{style}", cx=self.x(x), cy=self.y(y), r=3)

    def bar(self, style: str, left: float, right: float, value: float, title: str) -> Element:
        x, y = self.x(left), self.y(value)
        size = {"width": self.x(right) - x, "height": _BOTTOM - y}
        return tag(f"rect.{style}", tag("title", title), x=x, y=y, **size)

    def draw(
        self,
        marks: Content,
        x_labels: Iterable[tuple[float, str]],
        x_title: str,
        y_label: Callable[[float], str] = short,
    ) -> Element:
        grid = [
            [
                tag("line.grid", x1=_LEFT, x2=_RIGHT, y1=self.y(value), y2=self.y(value)),
                tag("text.end", y_label(value), x=_LEFT - 8, y=self.y(value) + 4),
            ]
            for value in self._y_ticks
        ]
        labels = [tag("text", text, x=self.x(value), y=_BOTTOM + 18) for value, text in x_labels]
        title = tag("text", x_title, x=(_LEFT + _RIGHT) / 2, y=HEIGHT - 6)
        return tag("svg", grid, labels, title, marks, viewBox=f"0 0 {WIDTH} {HEIGHT}", role="img")
