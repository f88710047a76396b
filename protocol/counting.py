"""The min-entropy of independent samples, from their histogram alone.

Whatever their distribution, all M arrangements of a histogram are equally likely. So given the
histogram, the samples have exactly log2 M bits of min-entropy. That holds for each class of
samples by itself, if their distribution depends on something public.
"""

from math import ceil, floor, lgamma, log

import numpy as np

from dyadkey.protocol.conditioning import class_counts, label_classes, refine, timing_classes
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.types import Array, Samples

COUNT_BITS = 32
_ROUNDING = 0.01  # bits: far more than floats lose here, so the result is never too high
_PIECE = 1024  # samples


def min_entropy(histograms: Array) -> int:
    """Return log2 M, rounded down, of one histogram or of one in each row."""
    return _arrangement_bits(np.atleast_1d(histograms.sum(axis=-1)), histograms[histograms > 1])


def _arrangement_bits(totals: Array, counts: Array) -> int:
    nats = sum(lgamma(n + 1) for n in totals.tolist()) - sum(lgamma(n + 1) for n in counts.tolist())
    return max(0, floor(nats / log(2) - _ROUNDING))


def min_entropy_given_facts(samples: Samples, stretch: Stretch, rows: Array) -> int:
    """Return the min-entropy of samples from these rows, with a histogram for each class.

    Those histograms are not sent. The one that is sent is their sum, so it tells Eve no more.
    """
    classes = refine(samples, label_classes(stretch, rows), timing_classes(stretch, rows))
    bits = _arrangement_bits(*class_counts(samples, classes.of_sample))
    return max(0, bits - ceil(classes.deduction))


def drift_penalty(samples: Samples, alphabet: int) -> int:
    """Return the bits that Eve saves by knowing how the frequencies change along the stretch.

    A drift breaks the assumption, but a slight one passes the health tests. It makes the counts of
    the stretch's pieces differ from their mean by more than chance does.
    """
    pieces = len(samples) // _PIECE
    if pieces < 2:
        return 0
    counts = _histograms(samples[: pieces * _PIECE].reshape(pieces, _PIECE), alphabet)
    means = counts.mean(axis=0)
    saved = float(_c_log_c(counts).sum() - pieces * _c_log_c(means).sum())
    # One piece's worth of chance went into the means.
    return max(0, ceil(saved - (pieces - 1) * _saved_by_chance(means)))


def _histograms(pieces: Samples, alphabet: int) -> Array:
    if alphabet == 2:
        ones = pieces.sum(axis=1, dtype=np.uint16)
        return np.column_stack([_PIECE - ones, ones])
    cells = (pieces + alphabet * np.arange(len(pieces))[:, None]).ravel()
    return np.bincount(cells, minlength=alphabet * len(pieces)).reshape(-1, alphabet)


def _saved_by_chance(means: Array) -> float:
    """Return the mean saving in one piece of independent samples, whose counts are binomial."""
    means = means[(means > 0) & (means < _PIECE)]
    chances, counts = means[:, None] / _PIECE, np.arange(_PIECE + 1)
    ways = np.concatenate([[0], np.log(counts[:0:-1] / counts[1:]).cumsum()])
    binomial = np.exp(ways + counts * np.log(chances) + counts[::-1] * np.log1p(-chances))
    return float((binomial * _c_log_c(counts)).sum() - _c_log_c(means).sum())


def _c_log_c(counts: Array) -> Array:
    terms: Array = counts * np.log2(np.where(counts > 0, counts, 1), dtype=np.float64)
    return terms
