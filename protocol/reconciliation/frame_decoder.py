"""For each frame, Bob chooses which rates to ask for, and decodes what comes back."""

from math import inf, sqrt

import numpy as np

from dyadkey.protocol.reconciliation.code import FULL_RATE, RATE_BITS, Code
from dyadkey.protocol.reconciliation.decoder import decode
from dyadkey.protocol.reconciliation.graph import SOFTEST
from dyadkey.protocol.reconciliation.model import Model
from dyadkey.protocol.reconciliation.progress import RAW, Action, Move, Progress
from dyadkey.protocol.reconciliation.rates import (
    DENSE_WASTE,
    HIGHEST_RATE,
    PlaneEntropy,
    fitting_scale,
    needed_rate,
    plane_entropy,
    rate_spread,
    requests_for,
)
from dyadkey.protocol.types import Array, Bits, Samples

_REQUEST_BITS = 24


class FrameDecoder:
    _ratios: Array  # the log-likelihood ratios of the present plane

    def __init__(self, progress: Progress, model: Model, y: Samples) -> None:
        self.progress = progress
        self.symbols = np.zeros(progress.frame.length, np.uint8)  # the planes decoded so far
        self.finished = False
        self._model = model
        self._y = y
        self._spent = 0
        self._scale = 1.0  # It falls once a plane has shown the model to be too sure.
        self._failures = 0  # failed attempts to decode, in all planes
        self._pilot, self._effort = progress.frame.pilot, progress.frame.effort
        self._requests = requests_for(self._effort, self._pilot, progress.planes)

    def start_plane(self) -> Move:
        """Return the move that starts the next plane, or that ends the frame after the last."""
        frame, plane = self.progress.frame, self.progress.plane + 1
        if plane == self.progress.planes:
            self.finished = True
            del self._ratios
            return Move(Action.NEXT)
        rows = self._model.rows(frame, self._y)
        self._ratios, self._sizes = self._model.ratios(rows, self.symbols, plane)
        self._syndrome: Bits | None = None
        estimate = plane_entropy(self._sizes, self._scale)
        softness = min(SOFTEST, round(4.5 * estimate.softness))
        self._rate, self._step = self._first_rate_and_step(estimate, softness)
        # Bits that were near the top rate from the start are worth finishing beyond it.
        self._limit = inf if self.progress.planes > 1 else max(HIGHEST_RATE, 1.4 * self._rate)
        if self._rate > HIGHEST_RATE:
            return self._ask_for_plane(Action.NEXT)
        return Move(Action.NEXT, max(1, round(self._rate * FULL_RATE)), softness)

    def _first_rate_and_step(self, estimate: PlaneEntropy, softness: int) -> tuple[float, float]:
        """Return the rate to ask for first, and how much to add if decoding fails."""
        length, effort, requests = self.progress.frame.length, self._effort, self._requests
        rate = needed_rate(estimate.entropy, length, requests.waste)
        # Each plane's retries add round trips, so several planes allow for the model's error too.
        evidence = self._model.evidence if self.progress.planes > 1 or effort == "yield" else inf
        spread = rate_spread(estimate.entropy, estimate.variance, length, evidence)
        if effort == "speed":
            extra_margin = self._failures * spread
            return rate + requests.margin * spread + extra_margin, requests.step * (
                spread + extra_margin
            )
        if Code(length, round(rate * FULL_RATE), softness, effort).dense:
            rate = needed_rate(estimate.entropy, length, DENSE_WASTE)
        # In a short frame, a retry costs as much as the parities that it might save.
        retry = _REQUEST_BITS / length
        step = max(requests.step * spread, sqrt(2.5 * retry * spread))
        return rate + requests.margin * spread + 1.5 * retry, step

    def on_answer(self, answer: Bits) -> Move:
        """Try to decode the plane with Alice's latest answer, and return the next move."""
        self._spent += len(answer)
        progress, code = self.progress, self.progress.code
        bits = answer
        if code:
            added = answer.reshape(-1, code.lift)
            self._syndrome = added if self._syndrome is None else code.refine(self._syndrome, added)
            decoded = decode(code, self._syndrome, self._scaled_ratios())
            if decoded is None:
                return self._ask_for_more(code)
            bits = decoded
        self.symbols |= bits << progress.plane
        if self._model.evidence == inf and progress.plane + 1 < progress.planes:
            self._scale = min(self._scale, fitting_scale(self._ratios, bits))
        return self.start_plane()

    def _ask_for_more(self, code: Code) -> Move:
        """Return the move that asks for more parities, or for the plane if they would not pay.

        The steps grow, so that a model that is far off costs few round trips.
        """
        self._failures += 1
        now = self.progress.rows * code.lift / code.length
        self._rate = now + min(self._step, max(now, 0.04))
        self._step = self._requests.growth * max(self._step, code.lift / code.length)
        rate = round(self._rate * FULL_RATE)
        while code.rows_at(rate) <= self.progress.rows:
            rate += 1
        useful = rate < 2**RATE_BITS and self._rate < self._limit
        far_off = self._pilot and self._failures > self._requests.pilot_failures and now < 0.6
        if useful and not far_off:
            return Move(Action.MORE, rate)
        return self._ask_for_plane(Action.MORE)

    def _ask_for_plane(self, action: Action) -> Move:
        """Return the move that asks for the plane itself, or drop the frame if it would then have
        cost all that it holds.

        A pilot is never dropped here, since it tells whether the other frames are worth decoding.
        """
        length = self.progress.frame.length
        hopeless = self._spent + length >= length * self.progress.planes
        return Move(Action.DROP) if hopeless and not self._pilot else Move(action, RAW)

    def _scaled_ratios(self) -> Array:
        """Return the ratios, scaled down if the plane needs far more parities than the model says.

        Such a plane is noisier than the model takes it to be.
        """
        scale, length = self._scale, len(self._ratios)
        while scale > 0.05 and (
            1.2 * needed_rate(plane_entropy(self._sizes, scale).entropy, length) < self._rate
        ):
            scale *= 0.95
        return self._ratios if scale == 1 else (self._ratios * np.float32(scale)).astype(np.int16)
