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
from dyadkey.assess.public import check_secret, public_columns, public_places
from dyadkey.assess.recordings import Recordings, are_related, correlation, paired, with_previous
from dyadkey.assess.slips import shifts, slips
from dyadkey.assess.verdict import SAMPLES_TO_JUDGE, Assertions, Assessment, judge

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
    check_secret(files, assertions.secret)
    aligned = read_aligned(files)
    recordings, readings = aligned.recordings, aligned.readings
    refusal, advice = _diagnose(aligned, assertions)
    warnings = [] if refusal else _warnings(recordings, assertions)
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
    files = advice.files if advice and advice.files else aligned.files
    public = public_places(aligned, assertions.secret, files)
    if not public and table is not aligned and len(table.recordings) >= SAMPLES_TO_DIAGNOSE:
        public = public_places(table, assertions.secret, table.files + files[2:])
    if public := public or public_columns(aligned, assertions.secret, files):
        if not advice:
            return public.text, public
        text = f"the files seem to be misread: {advice.text}. As they are read, {public.text}"
        return text, public if public.files else advice
    if assertions.eve_bits is None and (doubt := _doubt_about_eve(aligned.recordings)):
        return (
            f"{doubt}. Check how her file is read. If that is right, give --eve-bits too, with "
            "the bits that she knows of each sample, which may be 0"
        ), advice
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


def _doubt_about_eve(recordings: Recordings) -> str:
    """Return why Eve's recording may have been misread or may slip unnoticed, if it may."""
    if recordings.eve is None or recordings.samples < SAMPLES_TO_JUDGE:
        return ""
    both = Recordings(recordings.alice, recordings.eve)
    x, z = paired(both)
    if len(x) < SAMPLES_TO_JUDGE:
        return "Eve's recording has too few values to show whether it is in step with Alice's"
    if are_related(both) or shifts(x, z):
        return ""
    return "Eve's recording says nothing about Alice's, as if it were misread or out of step"


def _warnings(recordings: Recordings, assertions: Assertions) -> list[str]:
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
    if assertions.eve_bits is not None and (doubt := _doubt_about_eve(recordings)):
        warnings.append(f"{doubt}. Only your --eve-bits stands for what she knows")
    return warnings
