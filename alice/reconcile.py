"""Alice's half of reconciliation: she sends the parities that Bob asks for, and then tags."""

from itertools import compress

from protocol.channel import Channel
from protocol.messages.frames import FrameTags, FrameVerdicts, Request, Syndromes
from protocol.packing import unpack_flags
from protocol.plan import Plan
from protocol.reconciliation.layout import Frame, count_planes, cut, mask_of
from protocol.reconciliation.outcome import Meter, Reconciled
from protocol.reconciliation.progress import Progress, read_request
from protocol.reconciliation.tags import Tagger
from protocol.types import Random, Samples


class Reconciler:
    def __init__(self, plan: Plan) -> None:
        self._planes = count_planes(plan.alphabet)
        self._share_bits = plan.share_bits

    async def run(self, channel: Channel, samples: Samples, random: Random) -> Reconciled:
        meter = Meter(channel)
        frames = cut(len(samples), self._planes)
        decoded = await self._answer(meter, frames, samples)
        passed = await self._confirm(meter, decoded, samples, random) if decoded else []
        kept = mask_of(passed, len(samples))
        failed = len(frames) - len(passed)
        return Reconciled(
            samples[kept] if failed else samples, kept, meter.disclosed, len(frames), failed
        )

    async def _answer(self, channel: Channel, frames: list[Frame], x: Samples) -> list[Frame]:
        """Returns the frames that Bob says he has decoded."""
        everything = [Progress(frame, self._planes) for frame in frames]
        while unfinished := [progress for progress in everything if progress.open]:
            moves = read_request(await channel.receive(Request), unfinished)
            for progress, move in zip(unfinished, moves, strict=True):
                progress.apply(move)
            if answers := [p.answer(p.frame.take(x)) for p in unfinished if p.owed]:
                await channel.send(Syndromes(bits=b"".join(answers)))
        return [progress.frame for progress in everything if progress.decoded]

    async def _confirm(
        self, channel: Channel, frames: list[Frame], x: Samples, random: Random
    ) -> list[Frame]:
        tagger = Tagger(frames, self._planes, self._share_bits)
        seed = random(tagger.seed_size)
        tags = b"".join(tagger.tag(seed, frame.take(x)) for frame in frames)
        await channel.send(FrameTags(seed=seed, tags=tags))
        verdicts = await channel.receive(FrameVerdicts)
        return list(compress(frames, unpack_flags(verdicts.passed, len(frames))))
