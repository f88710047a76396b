"""Words and figures that the terminal and the page share."""

from eavesdropper.report.model import Check, Pair

HEADLINES = {"pass": "Audit passed", "fail": "Audit failed", "incomplete": "Audit incomplete"}


def details(check: Check) -> list[str]:
    unshown = check.problem_count - len(check.problems)
    return [*check.problems, *([f"and {unshown:,} more"] if unshown else [])]


def plan_line(pair: Pair) -> str:
    if not pair.plan:
        return "its plan is not in the log"
    template = (
        "{scheme} scheme, {assumption} assumption, alphabet {alphabet:,}, blocks of {block:,}"
    )
    return template.format(**pair.plan)


def key_rate(pair: Pair) -> float:
    return pair.new_keys * pair.key_bits / max(pair.samples, 1)


def references(pair: Pair) -> list[tuple[str, float]]:
    """The rates to set the key rate beside."""
    if pair.rates is None:
        return []
    suffix = " (estimated)" if pair.rates.estimated else ""
    named = (f"Theorem {pair.rates.theorem}", pair.rates.bound), ("I(X;Y)", pair.rates.information)
    return [(name + suffix, rate) for name, rate in named if rate is not None]


def ledger_rows(pair: Pair) -> list[tuple[str, int, int]]:
    """Each entry's name, its recount and its claim."""
    names = {
        "credit": "Credit",
        "disclosed": "Disclosed",
        "allowance": "Eve's allowance",
        "safety": "Safety margin",
        "reserve": "Reserve",
    }
    rows = [
        (f"{names[n]}, bits", getattr(pair.recount, n), getattr(pair.claimed, n)) for n in names
    ]
    return [*rows, ("Keys since pairing", pair.recount.keys, pair.claimed.keys)]
