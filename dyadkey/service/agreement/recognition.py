"""Telling a recording that was seen before from a new one, and from a second read-out."""

import hashlib
from collections.abc import Sequence

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH, ReferenceSamples, resembles
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Samples
from dyadkey.service.pool.records import Recording


def recognise(name: str, first: Samples, known: Sequence[Recording], plan: Plan) -> Recording:
    """The recording that starts with these samples. It goes by content, never by file name."""
    head = hashlib.sha256(first[:REFERENCE_LENGTH].astype("<u4").tobytes()).hexdigest()
    for recording in known:
        if recording.head == head and not _contradicts(recording, first):
            return recording
    refuse_reuse(name, first, 0, known, plan)
    if known and plan.static:
        raise InputError(
            f"{name}: the plan says that the source is static, and this home has already used a "
            "recording of it. Another one would give the same keys again"
        )
    return Recording(head)


def refuse_reuse(
    name: str, samples: Samples, offset: int, earlier: Sequence[Recording], plan: Plan
) -> None:
    references = [
        ReferenceSamples(at, np.array(values, samples.dtype))
        for recording in earlier
        for at, values in recording.references
    ]
    if references and resembles(references, samples, offset, plan.share_bits):
        raise InputError(
            f"{name}: these samples resemble a recording that this home has already used. "
            "Measuring the same state again would repeat its keys, so they are refused"
        )


def set_references_aside(recording: Recording, rows: Samples, offset: int) -> list[slice]:
    """Keep the references that fall due in these rows: at 0, 2^12, 2^15, 2^18 and so on."""
    taken: list[slice] = []
    while True:
        number = len(recording.references)
        due = 2 ** (9 + 3 * number) if number else 0
        start = max(due - offset, taken[-1].stop if taken else 0)
        if start + REFERENCE_LENGTH > len(rows):
            return taken
        taken.append(slice(start, start + REFERENCE_LENGTH))
        recording.references.append((offset + start, rows[taken[-1]].tolist()))


def _contradicts(recording: Recording, first: Samples) -> bool:
    for offset, values in recording.references:
        seen = first[offset : offset + len(values)].tolist()
        if seen != values[: len(seen)]:
            return True
    return False
