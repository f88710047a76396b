"""The correlator against the sums that it stands for."""

import numpy as np
import pytest

from dyadkey.protocol import correlation
from dyadkey.protocol.correlation import cross_correlation, spectrum, sums_by_lag


def plain(a, b, length):
    sums = np.zeros(length)
    for i, j in np.ndindex(len(a), len(b)):
        sums[j - i] += np.sum(a[i].astype(float) * b[j])
    return sums


@pytest.mark.parametrize("columns", [(), (1,), (5,)])
@pytest.mark.parametrize("rows", [(0, 3), (1, 1), (1, 9), (9, 1), (16, 17), (17, 17), (40, 3)])
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.float64])
def test_each_lag_has_its_own_sum(monkeypatch, rows, columns, dtype):
    monkeypatch.setattr(correlation, "_VALUES_AT_ONCE", 64)
    random = np.random.default_rng(1)
    a, b = (random.integers(-20, 20, (count, *columns)).astype(dtype) for count in rows)
    for other in (b, a):
        sums = cross_correlation(a, other)
        assert len(sums) >= len(a) + len(other) - 1
        assert sums.dtype == (np.float32 if dtype == np.float32 else np.float64)
        assert sums == pytest.approx(plain(a, other, len(sums)), abs=0.02)


@pytest.mark.parametrize("length", [7, 8])
def test_the_halves_give_a_circular_correlation(length):
    a, b = np.random.default_rng(1).normal(size=(2, length))
    sums = sums_by_lag(spectrum(a, length).conj() * spectrum(b, length), length)
    assert sums == pytest.approx([a @ np.roll(b, -lag) for lag in range(length)])


def test_different_numbers_of_columns_are_refused():
    with pytest.raises(ValueError, match="columns"):
        cross_correlation(np.ones(4), np.ones((4, 2)))
