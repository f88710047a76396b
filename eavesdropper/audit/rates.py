"""The theorem's bound and I(X;Y), to set a run's yield beside. They decide no check."""

from collections import Counter
from collections.abc import Sequence
from math import log2

from eavesdropper.report.model import Rates
from protocol.information import entropy, equivocation, marginal_entropy
from protocol.plan import Plan

THEOREMS = {"common": 1, "hashed": 2, "correlated": 3}


def rates(plan: Plan, symbols: Sequence[int], matching: float) -> Rates:
    """The theorems do not cover a source with memory, or an Eve who measures."""
    found = _if_independent(plan, symbols, matching)
    covered = plan.assumption != "bounded" and plan.eve is None
    return found if covered else found.model_copy(update={"bound": None})


def table_rates(plan: Plan) -> tuple[float, float]:
    """The theorem's bound and I(X;Y), for a plan that has a joint or weights."""
    information = marginal_entropy(plan) - equivocation(plan)
    if plan.scheme == "correlated":
        return _theorem_3(plan, information), information
    equal = Counter(dict(enumerate(plan.weights)))
    for x, y, weight in plan.joint:
        equal[x] += weight if x == y else 0
    share = equal.total() / (sum(plan.weights) + sum(row[2] for row in plan.joint))
    return _theorem_2(plan, entropy(equal.values()), share**plan.block), information


def _if_independent(plan: Plan, symbols: Sequence[int], matching: float) -> Rates:
    """Without a table, the symbols counted in W1 and the share of matching rounds stand in."""
    theorem = THEOREMS[plan.scheme]
    if plan.joint or plan.weights:
        bound, information = table_rates(plan)
        return Rates(theorem=theorem, bound=bound, information=information)
    if not any(symbols):
        return Rates(theorem=theorem)
    common = entropy(symbols)
    return Rates(
        theorem=theorem,
        bound=_theorem_2(plan, common, matching),
        information=common if theorem == 1 else None,
        estimated=True,
    )


def _theorem_2(plan: Plan, common_entropy: float, p: float) -> float:
    """p·(H(X | X = Y) - log m - 2) a round. With p = m = 1 it is Theorem 1."""
    return max(0.0, p * (common_entropy - (plan.hash_bits + 2) / plan.block))


def _theorem_3(plan: Plan, information: float) -> float:
    """I - 2·log(I + 1) - log m - 9.04 a round. With long frames, a batch is taken as the round."""
    samples = plan.batch if plan.reconciles else plan.block
    hash_bits = plan.security_bits if plan.reconciles else plan.hash_bits
    total = max(0.0, information) * samples
    return max(0.0, total - 2 * log2(total + 1) - hash_bits - 9.04) / samples
