"""Copies of earlier samples, exact or noisy, and the kernels that look for them."""

import numpy as np
import pytest

from dyadkey.protocol.health import fingerprints
from dyadkey.protocol.health.fingerprints import (
    BASE,
    BLOCK,
    SCRAMBLE,
    PairIndex,
    Scanner,
    _sift,
    _visit,
)
from dyadkey.protocol.health.repeats import (
    FIRST_LENGTH,
    OLDER_REFERENCES,
    RECENT_REFERENCES,
    REFERENCE_SPACING,
    References,
    Repeats,
    value_codes,
)
from dyadkey.protocol.health.resemblance import SKETCH_VALUES, Sketch, resembles
from tests.support.plans import noisy_bits

SPACING = REFERENCE_SPACING * FIRST_LENGTH
NO_VALUES = np.empty(0)


def bits(count, seed, ones=0.5):
    return (np.random.default_rng(seed).random(count) < ones).astype(np.uint8)


def references_of(samples):
    references = References()
    for start in range(SPACING, len(samples), SPACING):
        references.add(samples[start : start + FIRST_LENGTH], NO_VALUES, SPACING)
    return references


@pytest.mark.parametrize("ones", [0.5, 0.01])
def test_independent_samples_repeat_nothing(ones):
    repeats = Repeats(references_of(bits(10**6, 1)))
    assert not any(repeats.find(part) for part in np.split(bits(10**6, 2, ones), [600, 300_000]))


def test_a_copy_of_samples_that_were_read_again_is_found():
    samples, repeats = bits(200_000, 1), Repeats(References())
    repeats.prime(samples[:100_000])
    ((start, stop),) = repeats.find(np.concatenate([samples[100_000:], samples[20_000:30_000]]))
    assert 98_000 < start <= 100_000 and stop == 110_000


def test_references_alone_exclude_all_of_a_copy_also_through_a_restart():
    old, new = bits(500_000, 1), bits(600_000, 2)
    new[200_001:330_001] = old[110_000:240_000]
    references = references_of(old)
    ((start, stop),) = (repeats := Repeats(references)).find(new[:300_000])
    references.excluded = repeats.excluded
    assert 200_001 - SPACING < start <= 200_001 and stop == 300_000
    ((start, stop),) = Repeats(references).find(new[300_000:])
    assert start == 0 and 30_001 <= stop < 30_001 + SPACING


def test_a_reference_sample_is_found_by_its_values_whatever_their_type_and_symbols():
    values = np.random.default_rng(1).integers(-90, 40, 20_000)
    references = References()
    references.add(bits(FIRST_LENGTH, 1), values[10_000:10_200].astype(np.int8), 3000)
    ((start, stop),) = Repeats(references).find(value_codes(values.astype(np.float32)))
    assert 7000 < start < 7200 and 13_000 < stop < 13_200
    ((start, stop),) = Repeats(references).find(value_codes(values), values_each=4)
    assert stop - start == 1500


def test_a_value_that_could_be_a_symbol_is_its_own_code():
    codes = value_codes(np.array([0.0, -0.0, 255, 70_000, 0.5, -1, 2.0**20, 1e300]))
    assert codes[:4].tolist() == [0, 0, 255, 70_000] and len(set(codes.tolist())) == 7
    assert codes.max() < 2**20


def test_references_are_thinned_evenly_and_reach_their_neighbours():
    references, samples = References(), bits(3000 * FIRST_LENGTH, 1).reshape(3000, -1)
    for reference in samples:
        references.add(reference, NO_VALUES, 1)
    assert OLDER_REFERENCES // 2 < len(references.kept) <= OLDER_REFERENCES + RECENT_REFERENCES
    assert (references.kept[0].number, references.kept[-1].number) == (0, references.count - 1)
    reaches = references.reaches()
    for reference, following in zip(references.kept, references.kept[1:], strict=False):
        assert (
            following.number - reference.number <= reaches[bytes.fromhex(*reference.fingerprints)]
        )


def test_a_reference_sample_grows_until_it_has_enough_runs_and_shrinks_again():
    references = References()
    for seed in range(8):
        references.add(bits(references.length, seed, ones=0.02), NO_VALUES, 1)
    assert references.kept and references.length == 3072
    for seed in range(8):
        references.add(bits(references.length, seed), NO_VALUES, 1)
    assert references.length == FIRST_LENGTH


@pytest.mark.parametrize(
    ("error_rate", "start", "expected"),
    [(0.05, 0, True), (0.15, 7777, True), (0.05, 10_200, True), (0.5, 0, False)],
)
def test_a_second_read_out_resembles_the_first_at_any_shift(error_rate, start, expected):
    first, second = noisy_bits(100_000, error_rate, 1)
    references = [Sketch.of(first[at : at + SKETCH_VALUES], at, 0) for at in (0, 10_000)]
    assert resembles(references, second[start:], 67) == expected


def test_wide_rows_with_the_same_levels_in_their_columns_do_not_resemble_each_other():
    generator = np.random.default_rng(1)
    one, other, noise = generator.normal(size=(3, 200, 52))
    levels = generator.normal(0, 10, 52)
    reference = Sketch.of((levels + one).ravel()[: SKETCH_VALUES + 52], 0, 52)
    assert not resembles([reference], (levels + other).ravel(), 67)
    assert resembles([reference], (levels + one + 0.2 * noise).ravel(), 67)


def test_the_rolling_hash_equals_its_plain_twin():
    samples = np.random.default_rng(1).integers(0, 3, 900).astype(np.uint8)
    ends = (np.flatnonzero(np.diff(samples)) + 1).tolist()
    runs = [
        ((end - start) << 20 | int(samples[end])) * SCRAMBLE % 2**64
        for start, end in zip([0, *ends], ends, strict=False)
    ]
    plain = [
        sum((run ^ run >> 32) * pow(BASE, age, 2**64) for age, run in enumerate(block[::-1]))
        % 2**64
        for block in (runs[max(0, last - BLOCK) : last] for last in range(1, len(runs) + 1))
    ]
    scanner = Scanner()
    parts = [scanner.advance(part)[2][BLOCK:] for part in np.split(samples, [1, 333])]
    assert np.concatenate(parts).tolist() == plain


def test_the_index_equals_a_dictionary():
    generator = np.random.default_rng(1)
    words = generator.integers(0, 2**64, 40, np.uint64)
    pairs, kinds = generator.choice(words, (3000, 2)), generator.integers(0, 3, 3000, np.uint8)
    held, expected = {}, []
    for pair, kind in zip(map(tuple, pairs.tolist()), kinds.tolist(), strict=True):
        expected.append(held.get(pair, 0))
        held[pair] = expected[-1] or kind
    index, found = PairIndex(1600), np.zeros(len(pairs), np.uint8)
    _visit(index._pairs, index._kinds, pairs, kinds, found)
    assert found.tolist() == expected


def test_the_filter_equals_its_plain_twin():
    def cells(word):
        row = word >> 64 - fingerprints.FILTER_BITS
        return {(row, word >> 32 & 63), (row, word >> 38 & 63)}

    words = np.random.default_rng(1).integers(0, 2**53, 6000, np.uint64)
    index, filled = PairIndex(0), set().union(*map(cells, words[:300].tolist()))
    fingerprints._expect(index._filter, words[:300], 0, 1)
    expected = [cells(word) <= filled for word in words.tolist()]
    passes = np.isin(np.arange(len(words)), _sift(index._filter, words))
    assert passes.tolist() == expected and 300 < sum(expected) < 3000


@pytest.mark.parametrize(("first_end", "first_pair"), [(BLOCK, BLOCK + 1), (5, 6), (0, -9000)])
def test_following_a_stream_equals_a_dictionary(first_end, first_pair):
    generator = np.random.default_rng(1)
    prints = generator.integers(0, 2**64, 6000, np.uint64)
    prints[3001:3700] = prints[:699]
    archived = prints[[[2000, 2000 + BLOCK]]]
    held, ends = {tuple(archived[0].tolist()): 2}, range(first_end, 6000 - BLOCK, BLOCK)
    expected = [0] * (len(ends) + 1)
    for place, pair in enumerate(zip(prints.tolist(), prints[BLOCK:].tolist(), strict=False)):
        block = sum(end < place for end in ends)
        expected[block] = max(expected[block], held.get(pair, 0))
        if place in ends and place >= first_pair:
            held.setdefault(pair, 1)
    index = PairIndex(100)
    index.add(archived, 2)
    assert index.follow(prints, first_end, first_pair).tolist() == expected
    assert {*expected} == {0, 1, 2}
    assert index.room == 99 - sum(end >= first_pair for end in ends)
