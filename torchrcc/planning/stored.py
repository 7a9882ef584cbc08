"""The loop's state as a checkpoint holds it: tensors, Python's own numbers, strings, lists and dicts."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Knowledge
from torchrcc.ambiguity.oracle import Trial
from torchrcc.enclosure.budget import Budget
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import audited_again, considered
from torchrcc.planning.run import Run
from torchrcc.planning.state import Choice, State
from torchrcc.results.reflected import Reflected
from torchrcc.results.result import Certificate, Distribution, Risk, Round

_PROGRESS = "spread", "quiet", "effort", "bound", "pursued", "explored", "visited"


def stored(run: Run, state: State) -> dict[str, Any]:
    work = run.proofs and run.proofs.work
    return _plain(
        {
            "rounds": [asdict(each) for each in state.rounds],
            "incumbent": state.incumbent and _fields(state.incumbent),
            "choice": state.choice and (_fields(state.choice.plan), state.choice.trial),
            "warm": state.warm,
            "valid cuts": state.knowledge.cuts,
            "oracle's memory": run.oracle.stored(state.knowledge.memory),
            "search": {name: getattr(state, name) for name in _PROGRESS},
            "steps": dict(run.engine.steps_taken),
            "proof's work left": work and work.work,
        }
    )


def _fields(plan: Incumbent) -> dict[str, Any]:
    """Atoms that are kept as a rule may be millions of numbers. They are left out, and computed again."""

    def slim(worst: Any) -> Any:
        return replace(worst, atoms={}) if worst is not None and isinstance(worst.atoms, Reflected) else worst

    risks = {name: slim(risk) for name, risk in plan.audit.risks.items()}
    return asdict(
        replace(plan, audit=replace(plan.audit, risks=risks, distribution=slim(plan.audit.distribution)))
    )


def restored(run: Run, checkpoint: dict[str, Any]) -> State:
    """Returns the state in a checkpoint of any format, and sets the run's counts of work as they were."""
    if "steps" in checkpoint and "valid cuts" in checkpoint:
        run.engine.steps_taken.clear()
        run.engine.steps_taken.update(checkpoint["steps"])
    work = checkpoint.get("proof's work left")
    if work is not None and run.proofs is not None and not run.proofs.required:
        run.proofs.work = Budget(work)
    if "oracle's memory" not in checkpoint:
        return _upgraded(run, checkpoint)
    memory = run.oracle.restored(_arrays(checkpoint["oracle's memory"]))
    choice = checkpoint["choice"]
    knowledge, best = Knowledge(_cuts(checkpoint["valid cuts"]), memory), checkpoint["incumbent"]
    best = best and _incumbent(best)
    if best and any(
        each and not each.atoms for each in (*best.audit.risks.values(), best.audit.distribution)
    ):
        best, knowledge = audited_again(run, best, knowledge)
    return State(
        knowledge=knowledge,
        warm=checkpoint["warm"].numpy(),
        precision=run.options.tolerance,
        incumbent=best,
        rounds=tuple(Round(**fields) for fields in checkpoint["rounds"]),
        choice=choice and Choice(_incumbent(choice[0]), Trial(*choice[1])),
        **_arrays(checkpoint["search"]),
    )


def _upgraded(run: Run, checkpoint: dict[str, Any]) -> State:
    """In formats 1 to 4 each of four loops kept its own counts, as "memory"."""
    rounds = tuple(Round(**fields) for fields in checkpoint.get("progress", checkpoint)["rounds"])
    knowledge = run.oracle.upgraded(_arrays(checkpoint))
    state = State(knowledge, checkpoint["warm"].numpy(), run.options.tolerance, rounds=rounds)
    if "valid cuts" not in checkpoint:  # formats 1 and 2, whose audits are not trusted
        return considered(run, state, run.space.point(checkpoint["best"]["audit"]["plan"])).state
    counts = checkpoint["memory"]
    # A loop that had no valid cuts kept its best plan's local ones under that name.
    local = checkpoint.get("nearby cuts", () if knowledge.cuts else checkpoint["valid cuts"])
    best = _incumbent(checkpoint["best"] | {"local_cuts": local, "claim": counts.get("claim", np.inf)})
    choice = None
    if counts.get("use") is not None:
        choice = Choice(
            _incumbent(counts["chosen"]), Trial(counts["use"]["passed"], counts["level"], counts["use"])
        )
    return replace(
        state,
        incumbent=best,
        choice=choice,
        pursued=tuple(counts.get("pursued", ())),
        visited=tuple(map(np.array, counts.get("visited", ()))),
        **{name: counts[name] for name in ("spread", "quiet", "effort", "bound") if name in counts},
    )


def _plain(item: Any) -> Any:
    """NumPy's arrays and numbers, and named tuples, would not open without running pickled code."""
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return (tuple if isinstance(item, tuple) else list)(map(_plain, item))
    if isinstance(item, np.ndarray):
        return torch.from_numpy(item.copy())
    return item.item() if isinstance(item, np.generic) else item


def _arrays(item: Any) -> Any:
    """Returns the item with an array in place of every tensor."""
    if isinstance(item, dict):
        return {key: _arrays(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return type(item)(map(_arrays, item))
    return item.numpy() if isinstance(item, Tensor) else item


def _cuts(cuts: Any) -> tuple[Cut, ...]:
    return tuple(Cut(*cut) for cut in _arrays(cuts))


def _certificate(fields: dict[str, Any] | None) -> Certificate | None:
    return (
        None
        if fields is None
        else Certificate(fields["level"], fields["constant"], tuple(fields["coefficients"]))
    )


def _risk(fields: dict[str, Any]) -> Risk:
    return replace(
        Risk(**fields), certificate=_certificate(fields["certificate"]), notes=tuple(fields["notes"])
    )


def _incumbent(fields: dict[str, Any]) -> Incumbent:
    # Formats 3 and 4 had a field for findings, which was always empty.
    own = {name: value for name, value in fields["audit"].items() if name != "findings"}
    audit = replace(
        Audit(**own),
        risks={name: _risk(risk) for name, risk in own["risks"].items()},
        distribution=own["distribution"] and Distribution(**own["distribution"]),
        certificate=_certificate(own.get("certificate")),
    )
    return replace(Incumbent(**fields), audit=audit, local_cuts=_cuts(fields.get("local_cuts", ())))
