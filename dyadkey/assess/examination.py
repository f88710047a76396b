"""An examination leads from files to a plan or a refusal. `assess` and `trial` start with it."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from dyadkey.assess.diagnosis import (
    SAMPLES_TO_DIAGNOSE,
    describe_slips,
    why_not_measurements,
    why_unusable,
)
from dyadkey.assess.files import Aligned, FileReading, InputFile, read_aligned
from dyadkey.assess.misreading import Advice, as_table, better_reading
from dyadkey.assess.public import unnamed_public_columns
from dyadkey.assess.recordings import Recordings, are_related, correlation, paired, with_previous
from dyadkey.assess.slips import slips
from dyadkey.assess.verdict import Assertions, Assessment, judge

_FORMAT_HINT = (
    ". If the files hold records with headers, as capture tools write them, give that tool's "
    "--format, or export the measurements as CSV"
)


def examine(
    files: list[InputFile],
    assertions: Assertions,
    sizes: Callable[[Recordings], list[int]] = lambda recordings: [len(recordings)],
) -> Assessment:
    """Read the files, look for mistakes in them, and choose a plan from their first rows.

    `sizes` gives the numbers of rows to calibrate on, which are tried in turn until one gives a
    plan. The search for mistakes covers all rows, since a slip may come late.
    """
    aligned = read_aligned(files)
    recordings, readings = aligned.recordings, aligned.readings
    refusal, advice = _diagnose(aligned, assertions)
    warnings = [] if refusal else _warnings(recordings)
    for rows in sizes(recordings):
        if refusal:
            assessment = Assessment(recordings.first(rows), assertions, refusal)
            break
        assessment = judge(recordings.first(rows), assertions)
        if assessment.plan:
            break
    if advice and not refusal:
        misread = f"the files seem to be misread: {advice.text}"
        if assessment.plan or assessment.rows_needed:
            warnings.append(misread)
        else:  # The flags are to blame, so what was found about the source is dropped.
            assessment = Assessment(assessment.calibration, assertions, misread)
    if assessment.plan and assessment.plan.quantiser:
        readings = [_with_explicit_format(reading) for reading in readings]
    return replace(
        assessment,
        readings=readings,
        shared_rows=len(recordings),
        warnings=warnings,
        better_files=advice.files if advice else None,
    )


def _with_explicit_format(reading: FileReading) -> FileReading:
    """Add `--format bits` if the file was read as bits.

    Under a plan with a quantiser, a service would otherwise take the same file for bytes.
    """
    if reading.description.format != "bits":
        return reading
    return replace(reading, file=reading.file.changed(format="bits"))


def _diagnose(aligned: Aligned, assertions: Assertions) -> tuple[str, Advice | None]:
    """Return a refusal, which may be empty, and any other flags that would do better."""
    if refusal := _no_rows_in_common(aligned):
        return refusal, None
    table = as_table(aligned)
    refusal = why_unusable(aligned.recordings)
    if table is not aligned:
        refusal = why_not_measurements(table.recordings) or refusal
    advice = better_reading(aligned, table, unusable=bool(refusal))
    if refusal and advice:
        return f"the files were misread: {advice.text}", advice
    if refusal:
        if aligned.readings[0].description.format in ("bits", "bytes"):
            refusal += _FORMAT_HINT
        return refusal, None
    if not advice and (public := _name_public_columns(aligned, assertions)):
        return public.text, public
    return "", advice


def _no_rows_in_common(aligned: Aligned) -> str:
    """Return a refusal if under 1% of the shortest file's rows are shared, or an empty string."""
    least = min(len(reading.rows) for reading in aligned.readings)
    options = aligned.files[0].options
    if len(aligned.recordings) >= ceil(least / 100):
        return ""
    flags = {"index": options.index, "match": options.match, "missing": options.missing}
    given = " and ".join(f"--{name}" for name, value in flags.items() if value) or "the flags"
    return (
        f"the files have {len(aligned.recordings):,} rows in common, of at least {least:,} each. "
        f"Check {given}, and that all were recorded at the same time"
    )


def _name_public_columns(aligned: Aligned, assertions: Assertions) -> Advice | None:
    """Advise --public for the columns that Eve probably knows, if there are any.

    A plan that ignored such a column would count what Eve knows as secret.
    """
    suspects = list(unnamed_public_columns(aligned, assertions.secret))
    if not suspects:
        return None
    alice, bob, *eve = aligned.files
    alice = alice.changed(public=(*alice.options.public, *(each.alice for each in suspects)))
    bob = bob.changed(public=(*bob.options.public, *(each.bob for each in suspects)))
    worst = max(suspects, key=lambda each: each.bits)
    text = (
        f"the column '{worst.alice}' is the same on both sides, and tells {worst.bits:.2f} bits "
        f"about each sample. If Eve knows it, as she would a radio's channel, give --public "
        f"{worst.alice}. If she cannot, give --secret {worst.alice}"
    )
    return Advice(text, [alice, bob, *eve])


def _warnings(recordings: Recordings) -> list[str]:
    if recordings.samples < SAMPLES_TO_DIAGNOSE:
        return []
    warnings = []
    if np.array_equal(recordings.alice, recordings.bob):
        warnings.append(
            "the two recordings are identical. Two measurements differ somewhere, so one may be a "
            "copy of the other. A plan made from them allows for no errors"
        )
    elif found := slips(*paired(recordings)):
        warnings.append(describe_slips(found, recordings.width))
    if 8 < len(recordings) < recordings.width and correlation(with_previous(recordings)) > 0.4:
        warnings.append(
            "there are fewer rows than values in a row, and each resembles the last. If a column "
            "is one measurement, give --transpose"
        )
    if recordings.eve is not None and not are_related(replace(recordings, bob=recordings.eve)):
        warnings.append(
            "Eve's recording says nothing about Alice's as the rows stand. Check that it was read "
            "rightly, or too little is taken off the key"
        )
    return warnings
