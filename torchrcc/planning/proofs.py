"""Hand an audit's certificates to the prover, within one budget of time."""

from __future__ import annotations

import time
from dataclasses import replace

from torchrcc.diffusion.engine import Engine
from torchrcc.planning.auditor import Audit, Auditor
from torchrcc.planning.options import Options
from torchrcc.planning.risks import attempt_proof

MOST_REPAIRS = 25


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
            if risk.delta is None or risk.upper > risk.delta:
                continue
            began = time.monotonic()
            adversary, seconds = self.auditor.adversaries[name], max(self.seconds_left, 0.0)
            risks[name], missed = attempt_proof(adversary, risk, risk.delta, seconds, self.engine.should_stop)
            self.seconds_left -= time.monotonic() - began
            learnt |= missed
        self.repairs += learnt
        return replace(audit, risks=risks), learnt and self.repairs <= MOST_REPAIRS
