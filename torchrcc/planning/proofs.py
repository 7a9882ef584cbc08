"""Hand an audit's certificates to the prover, within one budget of time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

from torchrcc.diffusion.engine import Engine
from torchrcc.planning.auditor import Audit, Auditor
from torchrcc.planning.options import Options
from torchrcc.planning.risks import attempt_proof, close_bound
from torchrcc.results.result import Risk
from torchrcc.worst_case.adversary import Adversary

MOST_REPAIRS = 25
_CLOSER_SECONDS = 10.0  # for a closer bound on a risk that is already proved to be within its δ


def probability_of(adversary: Adversary, options: Options, search: Callable[[], Risk]) -> Risk:
    """What `search` gives; under `prove`, once the proof finds nothing more that it missed."""
    risk, seconds = search(), options.proof_time_limit
    for repairs_left in reversed(range(MOST_REPAIRS + 1 if options.prove else 0)):
        began, bound = time.monotonic(), close_bound(risk.upper)
        risk, learnt = attempt_proof(adversary, risk, bound, seconds, adversary.engine.should_stop)
        seconds -= time.monotonic() - began
        if not learnt or not repairs_left:
            break
        risk = search()
    return risk


class Prover:
    def __init__(self, auditor: Auditor, options: Options, engine: Engine) -> None:
        self.auditor, self.engine = auditor, engine
        self.seconds_left = options.proof_time_limit
        self.repairs = 0

    def prove(self, audit: Audit) -> tuple[Audit, bool]:
        """The audit with what could be proved, and whether a counter-example calls for another search."""
        self.auditor.set_plan(audit.plan)
        risks, learnt = dict(audit.risks), False
        for name, risk in audit.risks.items():
            if risk.delta is not None and risk.upper <= risk.delta:
                risks[name], missed = self._attempt(name, risk, risk.delta)
                learnt |= missed
        # The status rests on the proofs of δ. The time that they leave goes to risks far from their δ.
        for name, risk in audit.risks.items():
            close = close_bound(risk.upper)
            if learnt or risk.delta is None:
                continue
            if risk.upper > risk.delta:
                risks[name], learnt = self._attempt(name, risk, close)
            elif risks[name].proved and risks[name].upper - close > close - risk.upper:
                closer, _ = self._attempt(name, risk, close, _CLOSER_SECONDS)
                risks[name] = closer if closer.proved else risks[name]
        self.repairs += learnt
        return replace(audit, risks=risks), learnt and self.repairs <= MOST_REPAIRS

    def _attempt(self, name: str, risk: Risk, bound: float, most: float = math.inf) -> tuple[Risk, bool]:
        began, seconds = time.monotonic(), min(self.seconds_left, most)
        outcome = attempt_proof(self.auditor.adversaries[name], risk, bound, seconds, self.engine.should_stop)
        self.seconds_left -= time.monotonic() - began
        return outcome
