"""Eve's half of every scheme: the outcome of a stretch, from its messages alone.

It takes the steps of `protocol.half.Half`, but only listens.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dyadkey.eavesdropper.audit.conversation import Conversation, Expected
from dyadkey.eavesdropper.audit.levels import LevelCounts, TableLevels, block_levels
from dyadkey.eavesdropper.keys.uniformity import hash_hints, place_hints
from dyadkey.eavesdropper.report.model import Round
from dyadkey.protocol.accounting import Ledger, Outcome
from dyadkey.protocol.amplification import amplified_ledger, seed_size
from dyadkey.protocol.blocks.rounds import BlockFormat, plain_disclosure
from dyadkey.protocol.errors import PeerError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.reconciliation.frames import count_planes, cut, disclosed_bits
from dyadkey.protocol.reconciliation.progress import Progress, read_request
from dyadkey.protocol.tables.codebook import LEVEL_BITS
from dyadkey.protocol.tables.table import NO_PATH, Table
from dyadkey.protocol.types import Array, Mask, Role
from dyadkey.protocol.wire.messages import (
    W1,
    W2,
    Amplify,
    FrameTags,
    FrameVerdicts,
    Kept,
    Request,
    Reveal,
    Stop,
    Syndromes,
)
from dyadkey.protocol.wire.packing import unpack, unpack_flags


@dataclass(frozen=True)
class Overheard:
    outcome: Outcome
    levels: LevelCounts = field(default_factory=LevelCounts)
    excerpt: list[Round] = field(default_factory=list)
    imprint: bytes = b""  # the part of W1 that depends on nothing but the samples
    symbols: "Array | int" = 0  # how often each occurred, where W1 shows that
    hints: Callable[[], Array] | None = None  # one for each key bit, if every length is public


class Recount:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._form = BlockFormat(plan)

    @cached_property
    def _table(self) -> Table:
        return Table(self.plan)

    @cached_property
    def _table_levels(self) -> TableLevels:
        return TableLevels(self._table.codebook)

    def run(self, talk: Conversation, blocks: int) -> Overheard:
        plan = self.plan
        if plan.assumption == "bounded":
            return self._bounded(talk, blocks)
        if plan.reconciles:
            frames = overhear_frames(talk, plan, blocks * plan.block)
            heard = self._on_blocks(talk, frames.samples // plan.block)
            ledger = replace(heard.outcome.ledger, disclosed=frames.ledger.disclosed)
            outcome = replace(frames, samples=heard.outcome.samples, ledger=ledger)
            return self._amplify(talk, replace(heard, outcome=outcome), ledger.credit)
        heard = (self._on_table if plan.assumption == "table" else self._on_blocks)(talk, blocks)
        if plan.eve is None:
            return heard
        sure = heard.outcome.bound(plan.share_bits)
        outcome = replace(heard.outcome, ledger=Ledger(credit=sure), lengths=None)
        return self._amplify(talk, replace(heard, outcome=outcome), sure)

    def _on_table(self, talk: Conversation, rounds: int) -> Overheard:
        paths = self._paths(talk, rounds)
        w1 = talk.receive("alice", W1)
        w2 = talk.receive("bob", W2)
        matched = unpack_flags(w2.matched, rounds)
        tags = unpack(w1.tags, rounds, self.plan.hash_bits)
        if self.plan.scheme == "common":
            levels, kept = unpack(w1.levels, rounds, LEVEL_BITS), matched
        else:
            levels, kept = _levels_and_kept(talk, w2, matched, LEVEL_BITS)
        excerpt = table_excerpt(self.plan, tags, levels, matched, kept)
        groups, levels = self._table.groups(paths[kept], tags[kept]), levels[kept]
        counts = self._table_levels.count(groups, levels)
        outcome = self._table.outcome(rounds, groups, levels)
        assert outcome.lengths is not None
        _, variance, lengths = outcome.lengths.moments.T
        hints = None if variance.any() else partial(place_hints, lengths, levels)
        return Overheard(outcome, counts, excerpt, w1.tags, hints=hints)

    def _paths(self, talk: Conversation, rounds: int) -> Array:
        """Theorem 3's first step: what Alice revealed in each round before Bob said stop."""
        paths = np.full(rounds, NO_PATH)
        guessing = self._table.matches.guessing
        if guessing is None:
            return paths
        open_rounds = np.arange(rounds)
        for _ in range(guessing.depth + 1):
            stopped = unpack_flags(talk.receive("bob", Stop).stopped, len(open_rounds))
            open_rounds = open_rounds[~stopped]
            if not len(open_rounds):
                return paths
            bits = unpack(talk.receive("alice", Reveal).bits, len(open_rounds), 1)
            paths[open_rounds] = paths[open_rounds] << 1 | bits
        raise PeerError("Alice reveals more bits than a label has")

    def _on_blocks(self, talk: Conversation, rounds: int) -> Overheard:
        form = self._form
        w1 = talk.receive("alice", W1)
        histograms = form.unpack_histograms(w1.histograms, rounds)
        tags, h = form.unpack_tags(w1.tags, rounds), form.hash(w1.seed)
        w2 = talk.receive("bob", W2)
        matched = unpack_flags(w2.matched, rounds)
        levels, kept = _levels_and_kept(talk, w2, matched, form.level_bits)
        excerpt = block_excerpt(self.plan, histograms, tags, levels, matched, kept)
        sizes = form.class_sizes(histograms[kept], [tags[at] for at in np.flatnonzero(kept)], h)
        return Overheard(
            form.outcome(rounds, levels[kept]),
            block_levels(sizes, levels[kept]),
            excerpt,
            imprint=w1.histograms,
            symbols=histograms[kept].sum(axis=0),
            hints=partial(place_hints, levels[kept]),
        )

    def _bounded(self, talk: Conversation, blocks: int) -> Overheard:
        plan = self.plan
        high_entropy = int(unpack_flags(talk.receive("alice", Kept).kept, blocks).sum())
        if plan.reconciles:
            heard = Overheard(overhear_frames(talk, plan, high_entropy * plan.block))
        else:
            heard = self._compare_tags(talk, high_entropy)
        outcome = replace(heard.outcome, ledger=heard.outcome.ledger + Ledger(disclosed=blocks))
        input_bits = outcome.samples * (plan.alphabet - 1).bit_length()
        return self._amplify(talk, replace(heard, outcome=outcome), input_bits)

    def _compare_tags(self, talk: Conversation, rounds: int) -> Overheard:
        tags = self._form.unpack_tags(talk.receive("alice", W1).tags, rounds)
        matched = unpack_flags(talk.receive("bob", W2).matched, rounds)
        kept = int(matched.sum())
        ledger = Ledger(disclosed=plain_disclosure(rounds, self.plan.hash_bits))
        outcome = Outcome(rounds, rounds - kept, kept * self.plan.block, ledger)
        return Overheard(outcome, excerpt=tag_excerpt(self.plan, tags, matched))

    def _amplify(self, talk: Conversation, heard: Overheard, input_bits: int) -> Overheard:
        message, outcome = talk.receive("alice", Amplify), heard.outcome
        credit = outcome.ledger.credit
        if self.plan.assumption == "bounded":
            credit = min(message.credit, input_bits)  # only Alice can run the predictors
        disclosed = outcome.ledger.disclosed
        ledger = amplified_ledger(self.plan, credit, disclosed, outcome.samples, input_bits)
        hints = None
        if ledger.net > 0 and len(message.seed) == seed_size(input_bits, ledger.net):
            hints = partial(hash_hints, message.seed, input_bits, ledger.net)
        return replace(heard, outcome=replace(outcome, ledger=ledger), hints=hints)


def _levels_and_kept(talk: Conversation, w2: W2, matched: Mask, width: int) -> tuple[Array, Mask]:
    """Bob's levels and Alice's flags cover the rounds that matched. These cover all rounds."""
    count = int(matched.sum())
    levels, kept = np.zeros(len(matched), np.int32), np.zeros_like(matched)
    levels[matched] = unpack(w2.levels, count, width)
    kept[matched] = unpack_flags(talk.receive("alice", Kept).kept, count)
    return levels, kept


# Eve's half of reconciliation: which frames passed, and every bit that was said about them.


def overhear_frames(talk: Conversation, plan: Plan, samples: int) -> Outcome:
    disclosed = 0

    def hear(sender: Role, expected: type[Expected]) -> Expected:
        nonlocal disclosed
        message = talk.receive(sender, expected)
        disclosed += disclosed_bits([message])
        return message

    planes = count_planes(plan.alphabet)
    frames = [Progress(frame, planes) for frame in cut(samples, planes)]
    while unfinished := [progress for progress in frames if progress.open]:
        moves = read_request(hear("bob", Request), unfinished)
        for progress, move in zip(unfinished, moves, strict=True):
            progress.apply(move)
        if any(progress.owed for progress in unfinished):
            hear("alice", Syndromes)

    lengths = [progress.frame.length for progress in frames if progress.decoded]
    if lengths:
        hear("alice", FrameTags)
        passed = unpack_flags(hear("bob", FrameVerdicts).passed, len(lengths))
        lengths = [length for length, flag in zip(lengths, passed, strict=True) if flag]
    failed = len(frames) - len(lengths)
    return Outcome(len(frames), failed, sum(lengths), Ledger(disclosed=disclosed))


# The first rounds of a stretch, with W1 and W2 in words.

ROUNDS = 8
_COUNTS = 8


def table_excerpt(plan: Plan, tags: Array, levels: Array, matched: Mask, kept: Mask) -> list[Round]:
    rounds = []
    for at in range(len(kept))[:ROUNDS]:
        w1, w2 = f"F(X) = {tags[at]}", f"level {levels[at]}"
        if plan.scheme == "common":
            w1, w2 = w2, "match"
        rounds.append(Round(w1=w1, w2=w2 if matched[at] else "e", kept=bool(kept[at])))
    return rounds


def block_excerpt(
    plan: Plan, histograms: Array, tags: Sequence[int], levels: Array, matched: Mask, kept: Mask
) -> list[Round]:
    rounds = []
    for at in range(len(kept))[:ROUNDS]:
        counts = " ".join(map(str, histograms[at, :_COUNTS]))
        w1 = f"counts {counts}" + (" …" if plan.alphabet > _COUNTS else "")
        w1 += f", {_tag(plan, tags[at])}" if plan.hash_bits else ""
        w2 = f"level {levels[at]}" if matched[at] else "e"
        rounds.append(Round(w1=w1, w2=w2, kept=bool(kept[at])))
    return rounds


def tag_excerpt(plan: Plan, tags: Sequence[int], matched: Mask) -> list[Round]:
    return [
        Round(w1=_tag(plan, tag), w2="match" if match else "e", kept=match)
        for tag, match in zip(tags[:ROUNDS], matched[:ROUNDS].tolist(), strict=True)
    ]


def _tag(plan: Plan, tag: int) -> str:
    return f"tag {tag:0{(plan.hash_bits + 3) // 4}x}"
