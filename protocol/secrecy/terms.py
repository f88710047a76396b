"""The parts of a plan that bound what an outsider can predict."""

from pydantic import BaseModel, ConfigDict


class Predictors(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    lags: tuple[int, ...] = ()


class Eve(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
