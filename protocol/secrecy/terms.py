"""The parts of a plan that bound what an outsider can predict."""

from fractions import Fraction
from math import ceil, isqrt
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

MAX_LAG = 2**20
_LN_2 = Fraction(710, 1024)  # rounded up

Lag = Annotated[int, Field(strict=True, ge=1, le=MAX_LAG)]
Information = Annotated[float, Field(ge=0, le=64)]


class Predictors(BaseModel):
    """What `bounded` adds to the predictors that it always runs."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    lags: Annotated[tuple[Lag, ...], Field(max_length=16)] = ()
    margin: Annotated[float, Field(ge=0.02, lt=1)] = 0.02
    """The part of the samples' cost that a better predictor might save."""


class Eve(BaseModel):
    """What Eve learns of one sample from her own measurements, in bits."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    mean: Information
    deviation: Information
    most: Information

    def allowance(self, samples: int, share_bits: int) -> int:
        """She learns more with probability at most 2^-share_bits, by Bernstein's inequality.

        With k = share_bits·ln 2, that is n·mean + √(2·k·n)·deviation + (2/3)·k·most.
        Fractions are exact, so both hosts get the same number.
        """
        k = share_bits * _LN_2
        spread = isqrt(ceil(2 * k * samples * Fraction(self.deviation) ** 2)) + 1
        return ceil(samples * Fraction(self.mean) + spread + 2 * k * Fraction(self.most) / 3)
