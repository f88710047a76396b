"""What a table yields, in floats: for choosing sizes, never for a key."""

import numpy as np

from protocol.accounting.ledger import COMMIT_BITS
from protocol.information import entropy
from protocol.tables.joint import run_starts
from protocol.tables.table import Matches, Table
from protocol.types import Array

_SPLIT_ENTRIES = 2**13  # about how many entries are split for real; the rest is extrapolated


def mean_length(table: Table) -> float:
    """Key bits a round: H(X | group), less what the splits of the likeliest groups lose."""
    book = table.codebook
    chances = (book.group_weights / table.matches.total).astype(float)
    information = -np.exp2(book.log_chance) * book.log_chance
    entropies = np.bincount(book.group_of, information)
    sizes = np.bincount(book.group_of)
    likeliest = np.argsort(-chances)
    tried = likeliest[np.cumsum(sizes[likeliest]) <= _SPLIT_ENTRIES]
    if not len(tried):
        return float(chances @ entropies - chances.sum())  # a typical loss is under one bit
    means = [
        next(float(low) for low, high in book.split(group).mean_bounds() if high - low < 1e-3)
        for group in tried.tolist()
    ]
    loss = np.average(entropies[tried] - means, weights=chances[tried])
    return max(0.0, float(chances @ entropies - chances.sum() * loss))


def best_hash_bits(matches: Matches, most_rounds: int) -> int:
    """Each bit of the hash costs a key bit, and halves the mismatches that lose a batch."""
    order = np.argsort(matches.paths, kind="stable")
    paths = np.add.reduceat(matches.weights[order], run_starts(matches.paths[order]))
    spare = entropy(matches.weights) - entropy(paths)
    chance, miss = float(matches.chance), float(matches.public_hash(0).error)
    return max(
        range(21),
        key=lambda t: _net_yields(chance * (spare - t - 0.5), miss / 2**t, most_rounds)[1].max(),
    )


def best_rounds(rate: float, error: float, most: int) -> int:
    """The longest batch within 1% of the best net yield, since longer batches run faster."""
    rounds, net = _net_yields(rate, error, most)
    return int(rounds[net >= net.max() - abs(net.max()) / 100].max())


def _net_yields(rate: float, error: float, most: int) -> tuple[Array, Array]:
    rounds = np.geomspace(1, most, 200).round()
    return rounds, rate * np.exp(-rounds * error) - COMMIT_BITS / rounds
