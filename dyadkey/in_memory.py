"""A scheme run on two arrays, with no broker and no pool. Its imports wait until it is called."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protocol.errors import InputError
from protocol.types import Bits, Random, Role, Samples

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from protocol.plan import Plan


@dataclass(frozen=True, eq=False)
class Trial:
    """The rounds' keys, joined, before confirmation: one bit an element."""

    alice_key: Bits = field(repr=False)
    bob_key: Bits = field(repr=False)
    samples: int
    rounds: int
    failed_rounds: int
    ledger: dict[str, int]
    """credit, disclosed, allowance and safety, in bits. Zeros where the rounds' lengths vary."""


def run_scheme(
    plan: Mapping[str, Any] | str | os.PathLike[str],
    alice: "ArrayLike",
    bob: "ArrayLike",
    *,
    random: Random = os.urandom,
) -> Trial:
    """Run a plan, given as its fields or its file, on the whole blocks that both arrays have.

    This is for study. It runs no health test, and does not remember which samples it has used.
    `random(n)` returns n random bytes.
    """
    from alice.half import AliceHalf
    from bob.half import BobHalf
    from protocol.memory import discuss
    from protocol.stretch import Stretch

    terms = _terms(plan)
    x, y = _symbols(alice, terms, "alice"), _symbols(bob, terms, "bob")
    count = min(len(x), len(y)) // terms.block * terms.block
    if not count:
        raise InputError(f"too few samples: a block has {terms.block:,}")
    a, b, _ = discuss(
        lambda channel: AliceHalf(terms, random).run(channel, Stretch(x[:count])),
        lambda channel: BobHalf(terms, random).run(channel, Stretch(y[:count])),
    )
    return Trial(a.bits, b.bits, count, a.outcome.rounds, a.outcome.failed, asdict(a.ledger))


def _terms(plan: Mapping[str, Any] | str | os.PathLike[str]) -> "Plan":
    from agent.plan_file import draft_of, load_draft
    from protocol.sizing import complete

    return complete(draft_of(plan) if isinstance(plan, Mapping) else load_draft(Path(plan)))


def _symbols(samples: "ArrayLike", plan: "Plan", role: Role) -> Samples:
    import numpy as np

    from agent.samples import Symbols

    values = np.asarray(samples)
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{role}: the samples must be one row of finite numbers")
    try:
        return Symbols.of(plan, role).of_values(values)
    except InputError as error:
        raise InputError(f"{role}: {error}") from None
