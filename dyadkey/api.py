"""These are the functions of the public API. Heavy imports wait until they are needed."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array, Bits, Effort, Random, Role, Samples
from dyadkey.service import status
from dyadkey.service.pool.keys import Key, open_keys

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from dyadkey.protocol.measurement import Measurement
    from dyadkey.protocol.plan import Draft, Plan


def take_key(home: str | PathLike[str]) -> Key:
    """Hand out a new key, and erase it here. Raise KeyUnavailableError if there is none."""
    with open_keys(Path(home)) as keys:
        return keys.take(1)[0]


def fetch_key(home: str | PathLike[str], key_id: str) -> Key:
    """Hand out the key that the other side took under this ID, and erase it here.

    Raise KeyUnavailableError if this side does not have it, as after an earlier fetch.
    """
    with open_keys(Path(home)) as keys:
        return keys.fetch([key_id])[0]


def read_status(home: str | PathLike[str]) -> status.Status:
    """Return what `dyadkey status` shows."""
    with open_keys(Path(home)) as keys:
        return status.read_status(keys)


@dataclass(frozen=True, eq=False)
class Trial:
    """This is the result of `run_scheme`.

    Each side's key is its rounds' keys joined together, before confirmation, with one bit in each
    element.
    """

    alice_key: Bits = field(repr=False)
    bob_key: Bits = field(repr=False)
    samples: int
    rounds: int
    failed_rounds: int
    ledger: dict[str, int]
    """Credit, disclosed, allowance and safety are in bits, and zero where round lengths vary."""


def run_scheme(
    plan: Mapping[str, Any] | str | os.PathLike[str],
    alice: "ArrayLike",
    bob: "ArrayLike",
    *,
    random: Random = os.urandom,
    public: "ArrayLike | None" = None,
    effort: Effort = "yield",
) -> Trial:
    """Run a plan, given as its fields or its file, on the whole blocks that both arrays have.

    This is for study. It runs no health test, and does not remember which samples it has used.
    `random(n)` returns n random bytes. The arrays hold single values or rows of them, and `public`
    has the public columns of each row. With `effort="speed"`, information reconciliation takes
    less time and discloses more.
    """
    from dyadkey.alice.steps import AliceHalf
    from dyadkey.bob.steps import BobHalf
    from dyadkey.protocol.sizing import complete_for
    from dyadkey.protocol.stretch import Stretch
    from dyadkey.protocol.wire.channel import discuss

    if effort not in get_args(Effort):
        raise InputError("effort must be 'speed' or 'yield'")
    draft = _draft(plan)
    (x, measurement), (y, _) = _symbols(alice, draft, "alice"), _symbols(bob, draft, "bob")
    terms = complete_for(draft, min(len(x), len(y)))
    count = min(len(x), len(y)) // terms.block * terms.block
    if not count:
        raise InputError(f"too few samples: a block has {terms.block:,}")
    width = measurement.group_symbols
    groups = -(-count // width)
    labels = _labels(public, terms, groups, measurement.group_rows)
    own = Stretch(x[: groups * width], slice(count), width=width, public=labels)
    a, b, _ = discuss(
        lambda channel: AliceHalf(terms, random).run(channel, own),
        lambda channel: BobHalf(terms, random).run(channel, Stretch(y[:count]), effort),
    )
    return Trial(a.bits, b.bits, count, a.outcome.rounds, a.outcome.failed, asdict(a.ledger))


def _draft(plan: Mapping[str, Any] | str | os.PathLike[str]) -> "Draft":
    from dyadkey.service.home.plan_file import draft_of, load_draft

    return draft_of(plan) if isinstance(plan, Mapping) else load_draft(Path(plan))


def _symbols(samples: "ArrayLike", plan: "Draft", role: Role) -> "tuple[Samples, Measurement]":
    """Check one side's values, and return their symbols and the measurement that made them."""
    import numpy as np

    from dyadkey.protocol.measurement import Measurement
    from dyadkey.samples.symbols import Symbols

    values = np.asarray(samples)
    if (
        values.ndim not in (1, 2)
        or (not values.shape[-1] and values.ndim == 2)
        or values.dtype.kind not in "biuf"
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"{role}: the samples must be one row of finite numbers, or a table of them"
        )
    try:
        Symbols.of(plan, role).check(values.ravel())
        measurement = Measurement(plan, role, values.shape[1] if values.ndim == 2 else 1)
    except InputError as error:
        raise InputError(f"{role}: {error}") from None
    whole = len(values) - len(values) % measurement.group_rows
    return measurement.symbols(values[:whole]), measurement


def _labels(public: "ArrayLike | None", plan: "Plan", groups: int, rows: int) -> "Array | None":
    """Return the labels of the public columns, with one row for each group of rows."""
    import numpy as np

    columns = np.atleast_1d([] if public is None else public)
    plan.check_public(columns[:1].size)
    if public is None:
        return None
    if len(columns) < groups * rows:
        raise InputError("public must have an entry for each row of samples")
    return np.unique(columns[: groups * rows], return_inverse=True)[1].reshape(groups, -1)
