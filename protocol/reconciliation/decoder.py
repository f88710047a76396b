"""Belief propagation on one plane, until it decodes or stalls."""

import numpy as np

from protocol.reconciliation.code import Code
from protocol.reconciliation.lanes import WIDTH
from protocol.reconciliation.sweep import STRONGEST, sweep
from protocol.types import Array, Bits

_MAX_SWEEPS = 150
_NEARLY = 64  # with one check in this many unmet on its last visit, all may be met by now
_PATIENCE = 6  # sweeps over which progress is judged
_PROGRESS = 1.01


def decode(code: Code, syndrome: Bits, ratios: Array) -> "Bits | None":
    """Bits that have this syndrome and are likely under `ratios`: ln P(0)/P(1), in NATs."""
    checks = code.checks(len(syndrome))
    # A lift below the width of a vector is repeated until it fills one.
    span = max(code.lift, WIDTH)
    grid = np.tile(code.to_grid(ratios, STRONGEST), span // code.lift)
    beliefs = np.hstack((grid[:, -WIDTH:], grid, grid[:, :WIDTH], grid[:, :WIDTH]))
    origins = checks.columns * beliefs.shape[1] + WIDTH
    messages = np.zeros(len(origins) * span, np.int16)
    signs = np.tile(-syndrome.astype(np.int16), span // code.lift).ravel()
    agreement = np.empty_like(signs)

    history: list[int] = []
    while not _stalled(history):
        sweep(
            checks.starts, origins, checks.shifts, span, signs, beliefs.ravel(), messages, agreement
        )
        if np.count_nonzero(agreement < 0) * _NEARLY <= len(agreement):
            bits = (beliefs[:, WIDTH : WIDTH + code.lift] < 0).view(np.uint8)
            if np.array_equal(checks.parities(bits), syndrome):
                return code.from_grid(bits)
        history.append(int(np.abs(agreement).sum(dtype=np.int32)))
    return None


def _stalled(history: list[int]) -> bool:
    if len(history) <= _PATIENCE:
        return False
    return len(history) == _MAX_SWEEPS or history[-1] <= _PROGRESS * history[-1 - _PATIENCE]
