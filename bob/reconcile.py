"""Bob's half of reconciliation: he asks for parities until he decodes, and then checks tags."""

from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import compress

import numpy as np

from protocol.channel import Channel
from protocol.errors import PeerError
from protocol.messages.frames import FrameTags, FrameVerdicts, Syndromes
from protocol.packing import pack
from protocol.plan import Plan
from protocol.reconciliation.contexts import Known
from protocol.reconciliation.layout import Frame, count_planes, cut, mask_of
from protocol.reconciliation.model import Learner, Model
from protocol.reconciliation.outcome import Meter, Reconciled
from protocol.reconciliation.progress import Action, Move, Progress, split_answers, write_request
from protocol.reconciliation.pursuit import Pursuit
from protocol.reconciliation.tags import Tagger
from protocol.types import Samples

_THREADS = 2

Decoded = list[tuple[Frame, Samples]]


class Reconciler:
    def __init__(self, plan: Plan) -> None:
        self._alphabet = plan.alphabet
        self._planes = count_planes(plan.alphabet)
        self._share_bits = plan.share_bits
        self._learner = Learner(plan)

    async def run(self, channel: Channel, samples: Samples) -> Reconciled:
        meter = Meter(channel)
        frames = cut(len(samples), self._planes)
        with ThreadPoolExecutor(_THREADS) as threads:
            decoded = await self._ask(meter, frames, samples, threads)
        passed = await self._confirm(meter, decoded) if decoded else []
        if passed:
            self._learner.remember(Known(passed, samples))
        x = np.zeros(len(samples), np.uint8)
        for frame, symbols in passed:
            frame.put(x, symbols)
        kept = mask_of([frame for frame, _ in passed], len(samples))
        failed = len(frames) - len(passed)
        return Reconciled(x[kept] if failed else x, kept, meter.disclosed, len(frames), failed)

    async def _ask(
        self, channel: Channel, frames: list[Frame], y: Samples, threads: Executor
    ) -> Decoded:
        """Decode the first frame, and then all others with what it has taught."""
        everything = [Progress(frame, self._planes) for frame in frames]
        moves: dict[Progress, Move] = {}

        async def pursue(members: list[Progress], model: Model) -> Decoded:
            pursuits = [Pursuit(progress, model, y) for progress in members]
            going, fresh = pursuits, list(threads.map(Pursuit.start_plane, pursuits))
            while True:
                moves.update({p.progress: move for p, move in zip(going, fresh, strict=True)})
                going = [p for p in going if moves[p.progress].rate is not None]
                if not going:  # the last moves travel with the next request
                    return [(p.progress.frame, p.symbols) for p in pursuits if p.finished]
                await _request(channel, everything, moves)
                syndromes = await channel.receive(Syndromes)
                answers = split_answers(syndromes.bits, [p.progress for p in going])
                fresh = list(threads.map(Pursuit.hear, going, answers))

        decoded = await pursue(everything[:1], self._learner.expected())
        if others := everything[1:]:
            model = self._learner.fit(Known(decoded, y))
            if model.worthless(y):
                decoded = []
                moves.update(dict.fromkeys(everything, Move(Action.DROP)))
            else:
                decoded += await pursue(others, model)
        if moves:
            await _request(channel, everything, moves)
        return decoded

    async def _confirm(self, channel: Channel, decoded: Decoded) -> Decoded:
        tagger = Tagger([frame for frame, _ in decoded], self._planes, self._share_bits)
        message = await channel.receive(FrameTags)
        if len(message.tags) != tagger.size * len(decoded):
            raise PeerError(f"the tags do not fit {len(decoded)} frames")
        tags = (message.tags[i * tagger.size :][: tagger.size] for i in range(len(decoded)))
        passed = [
            tagger.tag(message.seed, symbols) == tag and symbols.max() < self._alphabet
            for (_, symbols), tag in zip(decoded, tags, strict=True)
        ]
        await channel.send(FrameVerdicts(passed=pack(np.array(passed), 1)))
        return list(compress(decoded, passed))


async def _request(channel: Channel, frames: list[Progress], moves: dict[Progress, Move]) -> None:
    """Send and apply the moves, which leaves none. Every other open frame waits."""
    chosen = {frame: moves.pop(frame, Move(Action.WAIT)) for frame in frames if frame.open}
    for frame, move in chosen.items():
        frame.apply(move)
    await channel.send(write_request(list(chosen.values())))
