"""Eve's half of reconciliation: which frames passed, and every bit that was said about them."""

from eavesdropper.audit.conversation import Conversation, Expected
from protocol.accounting.harvest import Outcome
from protocol.accounting.ledger import Ledger
from protocol.messages.frames import FrameTags, FrameVerdicts, Request, Syndromes
from protocol.packing import unpack_flags
from protocol.plan import Plan
from protocol.reconciliation.layout import count_planes, cut
from protocol.reconciliation.outcome import disclosed_bits
from protocol.reconciliation.progress import Progress, read_request
from protocol.types import Role


def overhear_frames(talk: Conversation, plan: Plan, samples: int) -> Outcome:
    disclosed = 0

    def hear(sender: Role, expected: type[Expected]) -> Expected:
        nonlocal disclosed
        message = talk.receive(sender, expected)
        disclosed += disclosed_bits([message])
        return message

    planes = count_planes(plan.alphabet)
    frames = [Progress(frame, planes) for frame in cut(samples, planes)]
    while unfinished := [progress for progress in frames if progress.open]:
        moves = read_request(hear("bob", Request), unfinished)
        for progress, move in zip(unfinished, moves, strict=True):
            progress.apply(move)
        if any(progress.owed for progress in unfinished):
            hear("alice", Syndromes)

    lengths = [progress.frame.length for progress in frames if progress.decoded]
    if lengths:
        hear("alice", FrameTags)
        passed = unpack_flags(hear("bob", FrameVerdicts).passed, len(lengths))
        lengths = [length for length, flag in zip(lengths, passed, strict=True) if flag]
    failed = len(frames) - len(lengths)
    return Outcome(len(frames), failed, sum(lengths), Ledger(disclosed=disclosed))
