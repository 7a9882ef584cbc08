"""What a run of one of the paper's methods tells the user: its claim, and what the audit made of it."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torchrcc.ambiguity.audit import Audit
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import loss_in_words, number
from torchrcc.results.result import Risk

_NAMES = {"one_atom": "one-atom loop", "all_atoms": "all-atoms loop", "indicator": "indicator loop"}


def _probability(risk: Risk) -> str:
    lower, upper = number(risk.lower, 4), number(risk.upper, 4)
    return upper if risk.upper - risk.lower <= 1e-3 * risk.upper + 1e-9 else f"between {lower} and {upper}"


def claim_notes(
    problem: TracedProblem, method: str, claim: float, risk: Risk | None, audit: Audit, tolerance: float
) -> Iterator[str]:
    """`claim` is D_k's value for the audited plan, as a loss, and `risk` that of missing it."""
    loop = _NAMES[method]
    if math.isfinite(claim):
        note = f"The {loop} claimed an objective of {number(problem.sign * claim, 7)}."
        if risk is not None:
            delta = problem.deltas[OBJECTIVE]
            note += f" The worst-case risk of missing that is {_probability(risk)}, and δ is {number(delta)}"
            if risk.upper <= delta:
                note += ", so the claim holds."
            elif audit.loss <= claim + 2 * tolerance:
                note += "; the claim is right to within the tolerance."
            else:
                note += ", so the claim is false." if risk.lower > delta else ", so the claim is in doubt."
            if math.isfinite(audit.loss):
                note += f" The audit guarantees {number(problem.sign * audit.loss, 7)}, as reported."
        yield note
    for name, own in audit.risks.items():
        if name != OBJECTIVE and own.upper > problem.deltas[name]:
            yield (
                f"The {loop}'s plan does not meet {loss_in_words(name)}: its worst-case risk is "
                f"{_probability(own)}, and δ is {number(problem.deltas[name])}. "
                'method="exact" may still find a plan that does.'
            )
