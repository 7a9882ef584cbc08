"""A set made from samples, as the solver sees it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.samples.ball import Table
from torchrcc.ambiguity.samples.calibration import HeldOutTest
from torchrcc.ambiguity.samples.closed_forms import BallForms
from torchrcc.ambiguity.samples.held_out import RowsOracle
from torchrcc.ambiguity.samples.oracle import BallOracle
from torchrcc.ambiguity.samples.rows import Samples
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.sets import AmbiguitySet, Demands, Description, Identity, Support, written_range
from torchrcc.diffusion.engine import Engine
from torchrcc.model.layout import Layout
from torchrcc.results.formatting import number, span

_TRIAL_PLANS = 32  # inside the bounds. They only tell which undefined rows to name first.


class Ball(AmbiguitySet):
    def __init__(self, samples: Samples, support: Support, notes: tuple[str, ...]) -> None:
        self.samples, self.support, self.notes = samples, support, notes

    def for_variables(self, variables: Layout) -> Ball:
        shares = np.random.default_rng(0).random((_TRIAL_PLANS, variables.size))
        inner = variables.lower + (variables.upper - variables.lower) * torch.from_numpy(shares)
        plans = variables.lower, variables.upper, *torch.where(variables.integer, inner.round(), inner)
        return Ball(replace(self.samples, trial_plans=plans), self.support, self.notes)

    def oracle(self, losses: Losses, engine: Engine, demands: Demands) -> BallOracle:
        samples = self.samples

        def swarm(rows: np.ndarray) -> MoveSwarm:
            return MoveSwarm(Table(self.support, rows, samples.scale, losses, engine))

        if samples.radius is not None:
            oracle = BallOracle(samples, swarm(samples.rows), samples.radius)
            oracle.closed_forms = BallForms(oracle.table, samples.radius) if demands.presolve else None
            return oracle
        if not engine.solving:  # a given plan was shaped by no row, so all of them can test it
            return RowsOracle(samples, swarm(np.vstack([samples.rows, samples.held_out])))
        # Without its calibration this plans on the first rows alone, so it sees none that is held out.
        oracle = BallOracle(samples, swarm(samples.rows), 0.0)
        oracle.calibration = HeldOutTest(samples, oracle.swarm)
        return oracle

    def identity(self) -> Identity:
        samples = self.samples
        data: dict[str, bytes | str] = {
            "the table of samples": samples.rows.tobytes() + samples.held_out.tobytes(),
            "radius": str(samples.radius),
            "confidence": str(samples.confidence),
        }
        for name, scale in zip(self.support.layout.names, samples.scale.tolist(), strict=True):
            data[f"the scale of {name!r}"] = written_range(scale, scale)
        # Checkpoints of format 4 have an empty formula under this name.
        return Identity(formulas={"the moments' functions": self.support.constraints}, data=data)

    def describe(self) -> Description:
        layout = self.support.layout
        columns = {
            "range": list(map(span, layout.lower.tolist(), layout.upper.tolist())),
            "mean of the rows": list(map(number, self.support.centre.tolist())),
            "unit of distance": list(map(number, self.samples.scale.tolist())),
        }
        return Description(columns)
