"""`dyadkey audit`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.errors import InputError


def audit(
    log: Annotated[Path, Argument(help="From `broker` or `record`. Rotated files are read too.")],
    keys: Annotated[
        Path | None, Option(metavar="FILE", help="The output of `take`: test these keys too.")
    ] = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write a page with plots.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report as JSON.")] = False,
    head: Annotated[
        str | None, Option(metavar="HASH", help="A head that the writer printed.")
    ] = None,
    pair: Annotated[str | None, Option(metavar="NAME", help="Audit only this pair.")] = None,
) -> None:
    """Check a log of all that Eve could have seen. Exits 0 only on a pass."""
    from eavesdropper.audit import audit_log
    from eavesdropper.report.html import write_page
    from eavesdropper.report.terminal import print_report

    if html and html.exists() and any(p and p.exists() and html.samefile(p) for p in (log, keys)):
        raise InputError(f"{html}: --html would overwrite an input of the audit")
    report = audit_log(log, keys, head, pair)
    if as_json:
        print(report.model_dump_json(indent=2))
    else:
        print_report(report)
    if html:
        write_page(report, html)
    raise Exit(0 if report.passed else 1)
