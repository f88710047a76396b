"""A progress bar, where there is a terminal to show it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Update = Callable[[float | None, str], None]
"""Takes the fraction done, if that is known, and a few words."""


@contextmanager
def progress_bar(title: str) -> Iterator[Update]:
    if not sys.stderr.isatty():
        yield lambda done, words: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (
        title,
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def update(done: float | None, words: str) -> None:
            bar.update(task, description=words, completed=done, total=None if done is None else 1)

        yield update
