"""Results made up for tests of what shows and stores them."""

from dataclasses import replace

import torch

from torchrcc import Result, Risk, Status
from torchrcc.results.context import Context, Filing
from torchrcc.results.reflected import Reflected
from torchrcc.results.result import Certificate, Distribution, Round
from torchrcc.results.sample_use import SampleUse, grounds_of


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def risk(**changes):
    atoms = {"demand": tensor([78.25, 101.125]), "cost": tensor([[4.0, 1.0], [3.5, 1.0]])}
    plain = Risk(0.04, 0.05, False, atoms, tensor([0.04, 0.96]), torch.tensor([True, False]), delta=0.05)
    return replace(plain, **changes)


def result(**changes):
    plain = Result(Status.SOLVED, {"order": tensor(78.25)}, 391.25, {"objective": risk()}, maximize=True)
    return replace(plain, **{"rounds": (Round(1, 391.25, 391.25, {}),)} | changes)


def full_result():
    """No field is left at its default. samples/result-4.json holds this one, and older versions less."""
    proved = risk(proved=True, certificate=Certificate(-391.25, 0.1, (0.5, 1e-300)), proved_upper=0.05)
    use = SampleUse(0.25, 100, 101, 0.95, True, {"objective": 1}, {"objective": 2})
    return result(
        status=Status.STOPPED,
        x={"order": tensor(0.1 + 0.2), "mix": tensor([[1.0, 2.0], [3.0, 4.0]])},
        objective=-torch.inf,
        risks={"objective": proved, "qualité": risk(delta=None, notes=("NaN here",))},
        measure="cvar",
        distribution=Distribution(proved.atoms, proved.weights),
        breaches={"balance": torch.inf},
        notes=("A note.",),
        rounds=(Round(1, 500.0, None, {"objective": (0.5, 1.0)}), Round(2, 400.0, 391.25, {})),
        bound=400.0,
        objective_proved=True,
        objective_certificate=Certificate(-400.5, 2.0, (-0.25, 0.125)),
        sensitivities={
            "delta": {"objective": 1147.0},
            "mean": {"demand": torch.inf, "cost": tensor([1.0, -2.0])},
        },
        kinks=(("mean", "cost"),),
        bound_exact=True,
        samples=use,
        flows={"well -> tank": 0.1 + 0.2},
        context=Context(
            "profit",
            {"objective": "€/day"},
            {"qualité": ("cost",)},
            {"objective": 0.05},
            {"demand": 25.0},
            grounds_of(use),
        ),
        filing=Filing("2026-01-31", "0.1.0", 7, {"plant.yaml": "0123abcd"}, {"prove": "True"}),
    )


def newest_result():
    """The full result, with what format 5 has added: a route, and atoms that are kept as a rule."""
    full, cloud = full_result(), tensor([[1.0, 2.0], [-1.0, -2.0]])
    rule = Reflected(
        {"cost": (2,)},
        tensor([[7.0, 8.0]]),
        tensor([0.5, 0.25]),
        2.0,
        cloud,
        tensor([1.0, -1.0]),
        tensor([0.125, 0.0]),
    )
    ruled = risk(atoms=rule, weights=tensor([0.04, 0.48, 0.48]), failing=torch.tensor([True, False, False]))
    plain = Distribution(replace(rule, tail=rule.tail[:0]), tensor([0.5, 0.5]))
    context = full.context.by_route("The plan came from a cone programme.")
    return replace(full, risks=full.risks | {"ruled": ruled}, distribution=plain, context=context)
