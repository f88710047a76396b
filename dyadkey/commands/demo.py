"""`dyadkey demo`"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

if TYPE_CHECKING:
    from dyadkey.demo.run import Result


def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For its files.", show_default="a temporary folder")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Run a broker, Alice and Bob on a simulated source, compare the pools, and audit the run."""
    from agent.console import start_logging
    from dyadkey.demo.run import run_demo

    start_logging("demo")
    result = run_demo(out)
    print(json.dumps(asdict(result), indent=2) if as_json else _describe(result))
    raise Exit(0 if result.pools_match and result.audit_passed else 1)


def _describe(result: "Result") -> str:
    bounds = (
        f"Theorem 2's bound: {result.theorem_bound:.2f}, I(X;Y): {result.mutual_information:.2f}"
    )
    rows = {
        "samples used": f"{result.samples_used:,}",
        "keys agreed": f"{result.keys_agreed:,} of {result.key_bits} bits",
        "key bits a sample": f"{result.bits_per_sample:.2f}  ({bounds})",
        "Alice's keys": f"sha256 {result.digests['alice'][:32]}",
        "Bob's keys": f"sha256 {result.digests['bob'][:32]}",
        "pools": "identical" if result.pools_match else "DIFFERENT",
        "audit": result.audit,
        "report": result.report,
    }
    return "\n" + "\n".join(f"{name:<19}{value}" for name, value in rows.items())
