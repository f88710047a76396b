import json
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dyadkey.protocol.plan import entropy
from dyadkey.protocol.tables.codebook import Codebook
from dyadkey.protocol.tables.split import Split, best_split, greedy, half
from dyadkey.protocol.tables.table import Table
from tests.support.enumeration import level_chances
from tests.support.plans import tiny_plan

LINES = (Path(__file__).parents[1] / "vectors" / "algorithm1.jsonl").read_text().splitlines()
VECTORS = {vector["name"]: vector for vector in map(json.loads, LINES)}
tables = st.lists(st.integers(0, 2**10) | st.integers(0, 2**70), min_size=1, max_size=12).filter(
    any
)


def mean(split):
    return next(low for low, high in split.mean_bounds() if high - low < 1e-9)


def test_all_vectors_are_there():
    assert len(VECTORS) == 10


@pytest.mark.parametrize("name", VECTORS)
def test_algorithm_1_matches_the_vectors_codeword_for_codeword(name):
    weights = VECTORS[name]["weights"]
    table = Table(tiny_plan(scheme="common", assumption="table", weights=weights, split="paper"))
    entries = table.entries(np.arange(len(weights)))
    for number, expected in enumerate(VECTORS[name]["levels"], 1):
        levels = np.full(len(weights), number)
        words = {}
        for symbol in np.flatnonzero(table.codebook.contains(entries, levels)):
            bits, _ = table.codebook.keys(entries[[symbol]], levels[:1])
            words[str(symbol)] = "".join(map(str, bits))
        assert words == expected


@pytest.mark.parametrize("name", VECTORS)
def test_mean_lengths_match_the_vectors(name):
    vector = VECTORS[name]
    paper, other = vector["mean_length"], vector["mean_length_greedy"]
    assert float(mean(Split(vector["weights"], half))) == pytest.approx(paper, abs=1e-6)
    assert float(mean(Split(vector["weights"], greedy))) == pytest.approx(other, abs=1e-6)
    assert float(mean(best_split(vector["weights"]))) == pytest.approx(max(paper, other), abs=1e-6)


@given(tables, st.sampled_from([half, greedy]))
def test_levels_are_full_codes_that_never_overdraw_a_symbol(weights, peel):
    split, rest = Split(weights, peel), [Fraction(w, sum(weights)) for w in weights]
    for number in range(1, 9):
        if level := split.level(number):
            assert level.share >= sum(rest) / 2
            assert sum(Fraction(1, 2**n) for n in level.lengths.tolist()) == 1
            for symbol, length in zip(level.symbols, level.lengths.tolist(), strict=True):
                rest[symbol] -= level.share / 2**length
            assert min(rest) >= 0
        else:
            assert sum(rest) == 0


@given(tables)
def test_theorem_1_loses_at_most_two_bits(weights):
    paper = mean(Split(weights, half))
    assert paper >= entropy(weights) - 2 - 1e-9
    assert paper - 1e-6 <= mean(best_split(weights)) <= entropy(weights) + 1e-9


@given(tables, st.booleans())
def test_a_level_is_drawn_exactly_even_next_to_an_edge(weights, paper):
    """The level must be the one whose interval holds the point, to its last digit."""
    weights = [weight for weight in weights if weight]
    book = Codebook(np.array(weights, object), np.array([0]), paper)
    for symbol in range(len(weights)):
        edge = Fraction(0)
        for number, chance in level_chances(book.split(0), symbol):
            hair = chance / 2**40
            for point in (edge + hair, edge + chance / 2, edge + chance - hair):
                assert book.draw_levels(np.array([symbol]), digits_of(point)).tolist() == [number]
            edge += chance


def digits_of(point):
    digits = int(point * 2**8000).to_bytes(1000)
    stream = iter(digits[3::-1] + digits[4:])
    return lambda count: bytes(next(stream) for _ in range(count))


def test_codewords_longer_than_a_machine_word_are_spelled_in_full():
    weights = [2**n for n in range(100, -1, -1)] + [1]
    book = Codebook(np.array(weights, object), np.array([0]), paper_only=False)
    entries = np.array([100, 0, 101])
    bits, lengths = book.keys(entries, book.draw_levels(entries, random.Random(1).randbytes))
    assert lengths.tolist() == [101, 1, 101]
    assert "".join(map(str, bits)) == "1" * 100 + "0" + "0" + "1" * 101
