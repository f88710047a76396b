"""The first rounds of a stretch, with W1 and W2 in words."""

from collections.abc import Sequence

from eavesdropper.report.model import Round
from protocol.plan import Plan
from protocol.types import Array, Mask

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
