"""An adversary's answer in the user's terms."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.proof.claim import MOST_COUNTEREXAMPLES, Certificate, Claim, Verdict
from torchrcc.proof.edges import steepened
from torchrcc.proof.prover import prove
from torchrcc.results.result import Distribution, Risk
from torchrcc.worst_case.adversary import Adversary, Answer
from torchrcc.worst_case.loss import UNDEFINED
from torchrcc.worst_case.questions import Probability, Witness
from torchrcc.worst_case.space import ScenarioSpace

UNDEFINED_NOTE = "The model is NaN or infinite for some scenarios inside the support; they count as failures."


def _order(witness: Witness) -> np.ndarray:
    """Failing atoms first, the likeliest first."""
    return np.lexsort((-witness.weights, ~witness.tail))


def distribution_of(space: ScenarioSpace, witness: Witness) -> Distribution:
    order = _order(witness)
    atoms = space.system.layout.unpack(space.scenarios(witness.atoms.z[order]))
    weights = torch.from_numpy(witness.weights[order] / witness.weights.sum())
    return Distribution({name: tensor.clone() for name, tensor in atoms.items()}, weights)


def risk_of(question: Probability, answer: Answer, delta: float | None) -> Risk:
    space, witness = question.space, answer.witness
    distribution, failing = distribution_of(space, witness), torch.from_numpy(witness.tail[_order(witness)])
    lower = min(float(distribution.weights[failing].sum()), 1.0)
    upper = min(max(answer.upper, lower), 1.0)
    constant, coefficients = space.declared(question.tight(answer.dual, answer.known))
    notes = [UNDEFINED_NOTE] if answer.known.losses.max() >= UNDEFINED else []
    if upper - lower > 1e-3 * upper + 1e-6:
        notes.append(f"The bounds on the risk did not meet: it lies between {lower:.6g} and {upper:.6g}.")
    certificate = Certificate(float(question.level), constant, tuple(coefficients.tolist()))
    return Risk(
        lower,
        upper,
        False,
        distribution.atoms,
        distribution.weights,
        failing,
        delta,
        certificate,
        notes=tuple(notes),
    )


def close_bound(searched: float) -> float:
    """What to prove where no δ says: a proof needs some room above the search's bound."""
    return min(searched + min(5e-5, 1e-3 * searched + 1e-9), 1.0) if searched else 1e-6


def attempt_proof(
    adversary: Adversary, risk: Risk, bound: float, seconds: float, interrupted: Callable[[], bool]
) -> tuple[Risk, bool]:
    """Try to prove `bound` at the adversary's plan. Also says whether it learnt of missed scenarios."""
    assert risk.certificate is not None
    engine, space, deadline = adversary.engine, adversary.space, time.monotonic() + seconds
    for certificate in steepened(risk.certificate, space.system, space.coordinates):
        claim = Claim(adversary.loss.graph, adversary.loss.plan, space.system, certificate, bound)
        seconds = max(deadline - time.monotonic(), 0.0)
        verdict = _agreed(
            prove(claim, seconds=seconds, interrupted=interrupted, device=engine.device), engine
        )
        if not len(verdict.counterexamples):
            break
    if verdict.closed:
        # `upper` is the bound that was asked for, so that a later check repeats this very proof.
        upper = max(bound if verdict.bound else 0.0, risk.lower)
        return replace(
            risk, proved=True, upper=upper, certificate=certificate, proved_upper=verdict.bound
        ), False
    learnt = len(verdict.counterexamples) > 0 and adversary.add_scenarios(verdict.counterexamples)
    notes = (*risk.notes, f"Not proved: {verdict.cause}.")
    return replace(risk, proved_upper=verdict.bound, notes=notes), learnt


def _agreed(verdict: Verdict, engine: Engine) -> Verdict:
    """The first rank's verdict. Each rank's clock may stop its proof elsewhere, and they must go on alike."""
    if engine.team.size == 1:
        return verdict
    found = verdict.counterexamples
    message = found.new_zeros(3 + MOST_COUNTEREXAMPLES * found.shape[1])
    message[: 3 + found.numel()] = torch.cat(
        [found.new_tensor([verdict.closed, verdict.bound, len(found)]), found.flatten()]
    )
    message = engine.team.gather(message[None].to(engine.device))[0].cpu()
    closed, bound, count = message[:3].tolist()
    found = message[3:].reshape(MOST_COUNTEREXAMPLES, found.shape[1])[: int(count)]
    return Verdict(bool(closed), bound, found, verdict.cause or "the first rank's proof did not close")
