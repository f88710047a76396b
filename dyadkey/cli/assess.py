"""`dyadkey assess`"""

import json
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from dyadkey.cli.service import Format, Index
from dyadkey.protocol.errors import InputError, printable

if TYPE_CHECKING:
    from dyadkey.assess.report import Report

Column = Annotated[str | None, Option(metavar="NAME", help="The column in this file.")]
_TITLES = {"min_batch": "batches", "eve": "eavesdropper"}


def assess(
    alice: Annotated[Path, Argument(metavar="A_FILE", help="Alice's calibration recording.")],
    bob: Annotated[Path, Argument(metavar="B_FILE", help="Bob's, of the same time.")],
    out: Annotated[
        Path | None, Option("-o", "--out", metavar="PLAN", help="Write it here.")
    ] = None,
    eve: Annotated[Path | None, Option(metavar="FILE", help="An eavesdropper's.")] = None,
    static: Annotated[
        bool | None, Option(help="Whether the source is a fixed physical state, such as SRAM.")
    ] = None,
    format: Format = None,
    column: Annotated[str | None, Option(metavar="NAME", help="The column in every file.")] = None,
    alice_column: Column = None,
    bob_column: Column = None,
    eve_column: Column = None,
    index: Index = None,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Choose a plan from recordings that are never used for keys. Exits 1 if there is none."""
    from dyadkey.assess.recordings import read_aligned
    from dyadkey.assess.report import report_on
    from dyadkey.assess.verdict import judge
    from dyadkey.samples import ReadOptions
    from dyadkey.service.home.plan_file import write_plan

    given = ((alice, alice_column), (bob, bob_column), (eve, eve_column))
    files = [(path, ReadOptions(format, name or column, index)) for path, name in given if path]
    if out and out.exists() and any(path.exists() and out.samefile(path) for path, _ in files):
        raise InputError(f"{out}: -o would overwrite a recording")
    recordings, lengths = read_aligned(files)
    assessment = judge(recordings, bool(static))
    report = report_on(recordings, assessment, static)
    if out and (plan := assessment.plan):
        header = f"From {report.samples:,} calibration samples. Forecast: {_forecast(report)}."
        comments = {
            name: text for name, text in report.reasons.items() if getattr(plan, name) is not None
        }
        comments["joint"] = "How often each pair of symbols occurred. It only guides the decoder."
        write_plan(out, plan, comments, header + ("" if plan.eve else f"\n{report.reasons['eve']}"))
        report.plan = str(out)
    print(json.dumps(asdict(report), indent=2) if as_json else _describe(report, lengths))
    raise Exit(1 if report.refusal else 0)


def _forecast(report: "Report") -> str:
    return (
        f"{report.key_bits_per_sample:.3f} key bits a sample in long runs, "
        f"beside I(X;Y) = {report.mutual_information:.3f}"
    )


def _describe(report: "Report", lengths: list[int]) -> str:
    rows = {"samples": f"{report.samples:,} in common"}
    if set(lengths) != {report.samples}:
        rows["samples"] += f", of {' and '.join(f'{length:,}' for length in lengths)}"
    for name, reason in report.reasons.items():
        choice = getattr(report, name, None)
        rows[_TITLES.get(name, name)] = f"{choice}. {reason}" if choice else reason
    if report.refusal:
        rows["no plan"] = f"{report.refusal[0].upper()}{report.refusal[1:]}."
    else:
        rows["forecast"] = (
            f"{_forecast(report)}. A sample earns {report.credit:.3f}, and "
            f"{report.disclosed:.3f} is disclosed. The first key takes about "
            f"{report.samples_for_first_key:,} samples."
        )
        rows["plan"] = (
            f"{printable(report.plan)}. Make keys from new samples only, read with the same flags."
            if report.plan
            else "Not written: give -o PLAN."
        )
    return "\n".join(
        textwrap.fill(
            text,
            96,
            initial_indent=f"{name:<14}",
            subsequent_indent=" " * 14,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for name, text in rows.items()
    )


COMMANDS = (assess,)
