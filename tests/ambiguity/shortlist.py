"""A kind of set that the package knows nothing of: a short list of discrete distributions."""

from dataclasses import replace

import numpy as np
import torch

from torchrcc import Risk, Uncertain
from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Audited, Knowledge, Separation, Stage
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.ambiguity.sets import AmbiguitySet, Description, Identity, Range, Support, Uncertainty
from torchrcc.model.layout import Layout
from torchrcc.results.grounds import Grounds
from torchrcc.results.result import Distribution

ROUNDING = 1e-11


class Shortlist(Uncertainty, AmbiguitySet):
    """`scenarios` gives each parameter's values by name, and each row of `weights` is one distribution."""

    def __init__(self, scenarios, weights):
        self.rows, self.weights = np.column_stack(list(scenarios.values())).astype(float), np.array(weights)
        ranges = {name: Uncertain(min(values), max(values)) for name, values in scenarios.items()}
        self._layout = Layout("uncertain parameter", ranges, Uncertain)
        centre = torch.tensor(self.weights.mean(0) @ self.rows)
        self._mean, self.support = Range(centre, centre), Support.box(self._layout, centre)

    def _ambiguity_set(self):
        return self

    def oracle(self, losses, engine, demands):
        return ShortlistOracle(self, losses)

    def identity(self):
        return Identity(data={"the list of distributions": self.rows.tobytes() + self.weights.tobytes()})

    def describe(self):
        means = enumerate(self.weights @ self.rows, 1)
        return Description({f"mean under forecast {at}": [f"{each:g}" for each in own] for at, own in means})


class ShortlistOracle(Oracle):
    def __init__(self, known, losses):
        self.rows, self.weights, self.layout, self.losses = known.rows, known.weights, known._layout, losses

    def _highest(self, plan, name):
        """Each scenario's highest entry of a loss, and which entry that is."""
        own = self.losses.entries[name]
        values = self.losses.function.values(plan, torch.tensor(self.rows.T.copy())).numpy()[own]
        return values.max(0), own.start + values.argmax(0)

    def _worst(self, plan, name):
        """The loss's worst-case value, a valid cut that has it here, and the distribution to blame."""
        (values, entries), share, found = self._highest(plan, name), self.losses.share(name), []
        order = np.argsort(-values)
        for weights in self.weights:
            reached = weights[order].cumsum()
            if self.losses.is_mean(name):
                tail = np.diff(reached.clip(max=share), prepend=0) / share
                rows, tail = order[tail > 0], tail[tail > 0]
                found.append((tail @ values[rows], Cut(self.rows[rows], entries[rows], tail), weights))
            else:  # these scenarios carry more than δ, so a safe plan holds in one of them
                rows = order[: np.argmax(reached > share) + 1]
                found.append((values[rows[-1]], Cut(self.rows[rows], entries[rows], None), weights))
        return max(found, key=lambda each: each[0])

    def start(self):
        return Knowledge(tuple(self._worst(self.losses.example[0], name)[1] for name in self.losses.entries))

    def separate(self, query):
        limits = dict.fromkeys(self.losses.chance, 0 if query.stage is Stage.SAFETY else ROUNDING)
        if self.losses.has_objective:
            limits["objective"] = query.proposal.value + query.tolerance / 10
        worst = {name: self._worst(query.proposal.plan, name) for name in limits}
        cuts = [cut for name, (value, cut, _) in worst.items() if value > limits[name]]
        return Separation(query.knowledge.with_cuts(cuts), violated=bool(cuts))

    def _risk(self, plan, name, level):
        failing = self._highest(plan, name)[0] > level
        weights = max(self.weights, key=lambda each: each @ failing)
        risk, atoms = float(weights @ failing), self.layout.unpack(torch.tensor(self.rows))
        return Risk(
            risk, risk, False, atoms, torch.tensor(weights), torch.tensor(failing), self.losses.deltas[name]
        )

    def audit(self, plan, knowledge, level=None, hope=None):
        audit = Audit(plan, risks={name: self._risk(plan, name, 0.0) for name in self.losses.chance})
        if self.losses.has_objective:
            value, _, weights = self._worst(plan, "objective")
            worst = Distribution(self.layout.unpack(torch.tensor(self.rows)), torch.tensor(weights))
            audit = replace(audit, loss=float(value), distribution=worst)
            if self.losses.measure == "var":
                level = audit.loss if level is None else level
                audit = replace(
                    audit, loss=level, risks={"objective": self._risk(plan, "objective", level)} | audit.risks
                )
        return Audited(audit, knowledge)

    def explained(self, result, knowledge):
        grounds = Grounds(f"under each of the {len(self.weights)} forecasts", certified=False)
        return replace(result, context=replace(result.context, grounds=grounds))
