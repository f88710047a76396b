"""Schemes are made of these steps. `plan.SCHEMES` lists those of each plan.

A step has four parts. What it discloses and its forecast are in `STEPS`, below. Alice's half and
Bob's half stand under the same name in `alice/steps.py` and `bob/steps.py`. Each half takes the
`Work` that the step before has left, and narrows its samples or turns them into key material.
"""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import exp, log2
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dyadkey.protocol.accounting import KeyMaterial, Ledger, Outcome
from dyadkey.protocol.amplification import RawKey, amplified_ledger
from dyadkey.protocol.blocks.rounds import BlockFormat
from dyadkey.protocol.conditioning import label_classes
from dyadkey.protocol.errors import DyadkeyError, PeerError, SourceError
from dyadkey.protocol.plan import Plan, StepName, equivocation, marginal_entropy
from dyadkey.protocol.reconciliation.rates import expected_disclosure
from dyadkey.protocol.stretch import Stretch
from dyadkey.protocol.tables.table import Table, mean_length
from dyadkey.protocol.types import Array, Effort, Mask, Random, Samples
from dyadkey.protocol.wire.channel import Channel
from dyadkey.protocol.wire.messages import (
    W1,
    W2,
    Amplify,
    FrameTags,
    FrameVerdicts,
    Kept,
    Message,
    Request,
    Reveal,
    Stop,
    Syndromes,
    Withheld,
)
from dyadkey.protocol.wire.packing import pack


class Scheme:
    """A scheme holds what anyone can derive from a plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.form = BlockFormat(plan)

    @cached_property
    def table(self) -> Table:
        return Table(self.plan)

    @cached_property
    def mean_length(self) -> float:
        return mean_length(self.table)

    @cached_property
    def entropy(self) -> float:
        return marginal_entropy(self.plan)

    @cached_property
    def equivocation(self) -> float:
        return equivocation(self.plan)

    def forecast(self, samples: int) -> float:
        """Return about how many key bits a stretch of so many samples brings."""
        return sum(STEPS[name].forecast(self, samples) for name in self.plan.steps)


class Step(NamedTuple):
    discloses: Mapping[type[Message], Callable[[Any, Plan], int]]
    """This gives the bits charged for each type of message, from either side. No other may pass."""
    forecast: Callable[[Scheme, int], float]
    """This estimates the key bits that the step adds or removes for so many samples, for sizing."""


def _conditioned(_message: Message, _plan: Plan) -> int:
    """Charge nothing, since the step's key bits are uniform given this message."""
    return 0


def _in_full(*fields: str) -> Callable[[Message, Plan], int]:
    """Return a function that charges every bit of these fields, padding included.

    A field's size follows from earlier messages, and so tells no more.
    """
    return lambda message, _: 8 * sum(len(getattr(message, name)) for name in fields)


def _flags(message: Kept | W2, _: Plan) -> int:
    return message.rounds


def _table_forecast(scheme: Scheme, samples: int) -> float:
    rounds = samples / scheme.plan.block
    return rounds * scheme.mean_length * exp(-rounds * float(scheme.table.error))


def _blocks_forecast(scheme: Scheme, samples: int) -> float:
    block, entropy = scheme.plan.block, scheme.entropy
    # About what the histogram and the level tell, for a source that uses few symbols.
    told = min(entropy / 2, (log2(block) / 2 + 2) / block)
    return samples * (entropy - scheme.plan.hash_bits / block - told)


def _count_forecast(scheme: Scheme, samples: int) -> float:
    """Return the samples' entropy, less that of their histogram, whose counts are about normal."""
    alphabet, bits = scheme.plan.alphabet, samples * scheme.entropy
    return max(bits / 2, bits - (alphabet - 1) * log2(1 + 17 * samples / alphabet) / 2)


def _amplification_forecast(scheme: Scheme, samples: int) -> float:
    return amplified_ledger(scheme.plan, 0, 0, samples, samples, 2**30).net


STEPS: dict[StepName, Step] = {
    # The dyadic split of a known table, where X = Y.
    "theorem 1": Step(dict.fromkeys([W1, W2], _conditioned), _table_forecast),
    # The first part of Theorem 3. The table that Theorem 2 then uses allows for it.
    "guess": Step(dict.fromkeys([Stop, Reveal], _conditioned), lambda _scheme, _samples: 0),
    # Hash, and split the table of X given the hash.
    "theorem 2": Step(dict.fromkeys([W1, W2, Kept], _conditioned), _table_forecast),
    # Theorem 2 on long blocks of independent samples.
    "blocks": Step(dict.fromkeys([W1, W2, Kept], _conditioned), _blocks_forecast),
    # Entropy estimation. Alice names the blocks that are worth discussing.
    "estimate": Step({Kept: _flags}, lambda scheme, samples: samples * scheme.entropy),
    # Blocks whose tags differ are dropped.
    "compare": Step(
        {W1: lambda w1, plan: w1.rounds * plan.hash_bits, W2: _flags},
        lambda scheme, samples: -samples * scheme.plan.hash_bits / scheme.plan.block,
    ),
    # Information reconciliation. The effort and the tags' seed do not depend on the samples.
    "reconcile": Step(
        {
            Request: _in_full("actions", "rates"),
            Withheld: _in_full("frames"),
            Syndromes: _in_full("bits"),
            FrameTags: _in_full("tags"),
            FrameVerdicts: _in_full("passed"),
        },
        lambda scheme, samples: (
            -expected_disclosure(scheme.equivocation, samples, scheme.plan.alphabet)
        ),
    ),
    # The min-entropy of independent samples, given their histogram.
    "count": Step({W1: _conditioned}, _count_forecast),
    # Privacy amplification. The ledger's safety term pays for announcing the credit.
    "amplify": Step({Amplify: lambda _message, _plan: 0}, _amplification_forecast),
}


@dataclass(repr=False)
class Work:
    """This is what one side holds between the steps of a stretch."""

    scheme: Scheme
    random: Random
    stretch: Stretch
    samples: Samples  # those still in play
    effort: Effort = "speed"  # only Bob's counts
    disclosed: int = 0
    rounds: int = 0
    failed: int = 0
    rows: "Array | None" = None  # of each sample in play, if the stretch has public facts
    costs: "Array | None" = None  # after "estimate", Alice's estimate for each sample in play
    min_entropy: int | None = None  # after "count", of all the samples in play
    guessed: tuple[Array, Array] | None = None  # after "guess": symbols, and bits revealed of each
    material: KeyMaterial | None = None

    @property
    def plan(self) -> Plan:
        return self.scheme.plan

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self.samples = self.samples[kept]
            self.rows = None if self.rows is None else self.rows[kept]
            self.costs = None if self.costs is None else self.costs[kept]

    def sort_by_label(self) -> None:
        """Put the samples of each label together, and keep only whole blocks of them."""
        if self.rows is None or self.stretch.public is None:
            return
        labels = label_classes(self.stretch, self.rows)
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        self.samples, self.rows = self.samples[order], self.rows[order]
        ends = np.cumsum(sizes) - sizes % self.plan.block
        self.keep(np.arange(len(order)) < np.repeat(ends, sizes))

    def compared(self, rounds: int, failed: int) -> None:
        """Record the mismatches, unless an earlier step has already compared the sides' samples."""
        if not self.rounds:
            self.rounds, self.failed = rounds, failed

    def extracted(self, material: KeyMaterial) -> None:
        self.material = material
        self.compared(material.outcome.rounds, material.outcome.failed)

    def raw_key(self) -> RawKey:
        """Return the input of privacy amplification: the samples, or else the extracted bits.

        Of those it takes only as many as the transcript promises, so that a secret length stays
        secret.
        """
        if self.material is None:
            width, count = (self.plan.alphabet - 1).bit_length(), len(self.samples)
            return RawKey(pack(self.samples, width), count * width, count)
        outcome, bits = self.material.outcome, self.material.bits
        sure = outcome.bound(self.plan.share_bits)
        if len(bits) < sure:
            raise SourceError("the keys are shorter than the table promises: the table is wrong")
        return RawKey(pack(bits[:sure], 1), sure, outcome.samples)

    def ledger(self, raw: RawKey, credit: int) -> Ledger:
        discussed = len(self.stretch.samples)
        return amplified_ledger(self.plan, credit, self.disclosed, discussed, raw.samples, raw.bits)

    def amplify(self, raw: RawKey, ledger: Ledger, seed: bytes) -> None:
        outcome = Outcome(self.rounds, self.failed, raw.samples, ledger)
        self.material = KeyMaterial(outcome, raw.amplify(ledger.net, seed))


class Half:
    """This runs one party's half of whichever scheme the plan names."""

    halves: ClassVar[Mapping[StepName, Callable[[Channel, Work], Awaitable[None]]]]

    def __init__(self, plan: Plan, random: Random) -> None:
        self.scheme = Scheme(plan)
        self._random = random

    async def run(
        self, channel: Channel, stretch: Stretch, effort: Effort = "speed"
    ) -> KeyMaterial:
        """Take the stretch through all steps of the plan, and return this side's key bits."""
        work = await self.take(self.scheme.plan.steps, channel, stretch, effort)
        if work.material is None or work.material.ledger.disclosed < work.disclosed:
            raise DyadkeyError("a scheme must give key bits, and end in 'amplify' if it discloses")
        return work.material

    async def take(
        self,
        steps: Iterable[StepName],
        channel: Channel,
        stretch: Stretch,
        effort: Effort = "speed",
    ) -> Work:
        work = Work(self.scheme, self._random, stretch, stretch.samples, effort)
        if stretch.has_facts:
            work.rows = stretch.rows_of_samples()
        for name in steps:
            await self.halves[name](_Metered(channel, name, work), work)
        return work


class _Metered(Channel):
    """This channel charges for the messages that pass in either direction."""

    def __init__(self, channel: Channel, step: StepName, work: Work) -> None:
        self._channel, self._step, self._work = channel, step, work

    async def send(self, message: Message) -> None:
        self._charge(message)
        await self._channel.send(message)

    async def next_message(self) -> Message:
        message = await self._channel.next_message()
        self._charge(message)
        return message

    def _charge(self, message: Message) -> None:
        bits = STEPS[self._step].discloses.get(type(message))
        if bits is None:
            raise PeerError(f"step '{self._step}' does not account for {type(message).__name__}")
        self._work.disclosed += bits(message, self._work.plan)
