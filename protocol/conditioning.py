"""Classes of samples that are alike in all that is public about their rows.

Samples that are independent may still depend on their row's public facts: one basis may always
carry a 0, or a weak packet may come late. Within a class they are identically distributed again,
so whatever is counted under `iid` is counted for each class by itself.

Labels, such as a basis, always make classes. The timing of a row can take as many values as there
are rows, so it is cut into as many classes as the samples show to matter.
"""

from collections.abc import Callable, Iterable, Iterator
from math import log, log2, prod
from typing import NamedTuple

import numpy as np

from dyadkey.protocol.health.codes import adaptive_cost, fitted_cost
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import Array, Samples

_RESOLUTIONS = (4, 16, 64, 256)  # the classes that a fact with more values is cut into
_CLEARLY = 4.5  # standard deviations
_MOST_CELLS = 2**22
_MOST_SYMBOLS = np.uint32(251)  # a prime, so that every bit of a larger symbol counts


class Classes(NamedTuple):
    of_sample: Array
    """Each sample's class, from 0."""
    deduction: float
    """The bits that finer classes seem to tell beyond chance, and those of choosing these."""


def combined(columns: Iterable[Array]) -> Array:
    """Return a label from 0 up for each combination that occurs in one or more columns."""
    labels: Array = np.zeros(1, np.int64)
    for column in columns:
        own = _ranked(column.astype(np.int64))
        labels = _ranked(labels * (own.max() + 1) + own)
    return labels.astype(np.int32)


def label_classes(stretch: Stretch, rows: Array) -> Array:
    """Return the class that its labels alone give each of these rows. It is public."""
    if stretch.public is None or not len(rows):
        return np.zeros(len(rows), np.int32)
    return combined(stretch.public[rows].T)


def timing_classes(stretch: Stretch, rows: Array) -> list[Array]:
    """Return the ways to sort these rows by one fact of their timing, coarse and fine."""
    if not len(rows):
        return []
    facts = [] if stretch.timing is None else list(stretch.timing[rows].T)
    if stretch.shared is not None and not stretch.shared.all():
        facts += [np.roll(stretch.shared, step)[rows] for step in (-1, 1)]
    if stretch.public is not None:
        # A radio that has just hopped may not have settled, and a log may name the next channel.
        labels = combined(stretch.public.reshape(len(stretch.public), -1).T)
        facts += [np.roll(labels, step)[rows] for step in (1, -1)]
    return [classes for fact in facts for classes in _cut_up(fact)]


def refine(samples: Samples, classes: Array, candidates: list[Array]) -> Classes:
    """Split the classes by one candidate after another, for as long as one clearly matters."""
    choices = 0.0
    candidates = list(candidates)
    while candidates:
        choices += log2(len(candidates) + 1)
        # A fact that is moved to other samples of their class shows what a fit saves by chance.
        cost, moved = _fitted_cost(samples, classes), _moved_within(classes)
        saved, by_chance = (
            np.array(
                [cost - _fitted_cost(samples, _split(classes, each[at])) for each in candidates]
            )
            for at in (slice(None), moved)
        )
        scores = (saved - by_chance) / np.sqrt(2 * (by_chance + 1) / log(2))
        if scores.max() < _CLEARLY:
            return Classes(classes, choices + max(0.0, float((saved - by_chance).max())))
        classes = combined([classes, candidates.pop(int(scores.argmax()))])
    return Classes(classes, choices)


def most_telling(
    samples: Samples, classes: Array, candidates: list[Array]
) -> tuple[float, "Array | None"]:
    """Return the bits that the best candidate saves beyond the classes, and that candidate.

    If the samples of each class are independent of the candidates, the bits exceed k with
    probability at most 2^-k.
    """
    candidates = [each for each in candidates if _fits(samples, classes, each)]
    if not candidates:
        return 0.0, None
    # Learning a large alphabet costs more than a weak fact saves, so its bits are also tried alone.
    symbols = np.arange(int(samples.max()) + 1)
    halves = [symbols >> bit & 1 for bit in range(int(symbols[-1]).bit_length())]
    halves = [*halves, (symbols > np.median(samples)).astype(int)] if len(symbols) > 2 else []
    views = np.array([[half, 1 - half] for half in halves], np.float64).reshape(-1, len(symbols))

    def costs(of_sample: Array, cost: Callable[[Array], float]) -> Array:
        counts = class_histograms(samples, of_sample)
        pairs = (counts @ views.T).reshape(len(counts), -1, 2).swapaxes(0, 1) if halves else ()
        return np.array([cost(each) for each in (counts, *pairs)])

    alone = costs(classes, fitted_cost)
    saved = np.array([alone - costs(_split(classes, each), adaptive_cost) for each in candidates])
    return float(saved.max()) - log2(saved.size), candidates[int(saved.max(axis=1).argmax())]


def bits_told(stretch: Stretch, given_labels: bool) -> float:
    """Return the most bits that one public fact tells of the samples, as `most_telling` does.

    With `given_labels`, only what the timing tells within each label counts.
    """
    if not (stretch.has_facts and len(stretch.samples)):
        return 0.0
    rows, samples = stretch.rows_of_samples(), stretch.samples % _MOST_SYMBOLS
    classes, candidates = label_classes(stretch, rows), timing_classes(stretch, rows)
    if not given_labels:
        classes, candidates = np.zeros_like(classes), [classes % _MOST_SYMBOLS, *candidates]
    return most_telling(samples, classes, candidates)[0]


def class_histograms(samples: Samples, classes: Array) -> Array:
    """Return the counts of each symbol, with a row for each class."""
    alphabet = int(samples.max(initial=0)) + 1
    cells = classes.astype(np.int64) * alphabet + samples
    size = (int(classes.max(initial=0)) + 1) * alphabet
    return np.bincount(cells, minlength=size).reshape(-1, alphabet)


def _fits(samples: Samples, classes: Array, candidate: Array) -> bool:
    """Return False if the split would have far more cells than any stretch has samples."""
    sizes = (int(each.max()) + 1 for each in (samples, classes, candidate))
    return prod(sizes) <= _MOST_CELLS


def class_counts(samples: Samples, classes: Array) -> tuple[Array, Array]:
    """Return the sizes of the classes, and the counts of the symbols that occur in each."""
    return _counts(classes), _counts(_split(classes, samples))


def _counts(numbers: Array) -> Array:
    if int(numbers.max(initial=0)) > len(numbers):
        return np.unique(numbers, return_counts=True)[1]
    counts = np.bincount(numbers)
    return counts[counts > 0]


def _fitted_cost(samples: Samples, classes: Array) -> float:
    """Return the cost in bits under each class's own frequencies."""
    sizes, counts = class_counts(samples, classes)
    return float(sizes @ np.log2(sizes) - counts @ np.log2(counts))


def _split(classes: Array, by: Array) -> Array:
    return classes.astype(np.int64) * (int(by.max(initial=0)) + 1) + by


def _moved_within(classes: Array) -> Array:
    """Return, for each sample, the one that is half way round its class."""
    order, sizes = np.argsort(classes, kind="stable"), np.bincount(classes)
    first, size = (np.repeat(each, sizes) for each in (np.cumsum(sizes) - sizes, sizes))
    moved = np.empty_like(order)
    moved[order] = order[first + (np.arange(len(order)) - first + size // 2) % size]
    return moved


def _cut_up(fact: Array) -> Iterator[Array]:
    """Yield classes of about equal size, and last the exact values if those recur."""
    _, ranks, counts = np.unique(fact, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return
    middles = (np.cumsum(counts) - counts / 2) / len(fact)
    for most in _RESOLUTIONS:
        if len(counts) <= most:
            yield ranks.astype(np.int32)
            return
        yield (middles * most).astype(np.int32)[ranks]
    if 2 * len(counts) <= len(fact):
        yield ranks.astype(np.int32)


def _ranked(numbers: Array) -> Array:
    """Return each number's place among the distinct ones. Mostly that takes no sorting."""
    if int(numbers.max()) - int(numbers.min()) > len(numbers):
        return np.unique(numbers, return_inverse=True)[1]
    numbers = numbers - numbers.min()
    places: Array = np.cumsum(np.bincount(numbers) > 0)[numbers] - 1
    return places
