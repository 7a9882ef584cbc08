"""A pooling network as a `Problem`, in the proportion formulation of Ben-Tal, Eiger and Gershovitz."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Hints, Outcome, Problem
from torchrcc.model.changes import digest
from torchrcc.model.declarations import OBJECTIVE, Variable
from torchrcc.model.layout import Layout
from torchrcc.network.amounts import Amounts
from torchrcc.network.bounds import delivery_bounds
from torchrcc.network.checks import check_demands
from torchrcc.network.hints import network_hints
from torchrcc.network.incidence import MOST_DENSE_ARCS, Incidence
from torchrcc.network.plant import Network
from torchrcc.network.profit import Profit
from torchrcc.network.qualities import Qualities
from torchrcc.network.reader import read_network
from torchrcc.tables.names import find, quoted, suggestion
from torchrcc.tables.numbers import parse_number
from torchrcc.tables.text import FilePath

BALANCE = "pool shares"
PROFIT = "profit"  # what people call a network's objective


class NetworkProblem(Problem):
    """The most profitable way to run the pooling network in a JSON or YAML file.

    The variables are `share`, each arc's part of all that enters its pool, and `flow`, on each arc to a
    product. `flows` turns them into the flow on every arc, which is also a plan that `audit` accepts.

    Args:
        file: the network's path, or the name of a bundled one.
        delta: replaces every risk in the file or, as a dict, those of the named products and "objective".
        measure: how an uncertain profit is judged.
        history: a path, a dict of columns or a DataFrame, in place of the table that the file names.
    """

    def __init__(
        self,
        file: FilePath,
        delta: float | str | Mapping[str, float | str] | None = None,
        measure: str = "var",
        history: Any = None,
    ) -> None:
        network = read_network(file, history)
        bounds = delivery_bounds(network)
        check_demands(network, bounds)
        self.network, self._bounds = network, bounds
        self._mixing = [name for name in network.pools if len(network.arcs_into[name]) > 1]
        self._formulate(dense=len(network.arcs) <= MOST_DENSE_ARCS)
        # The share of a pool's only feed is fixed by its bounds, and needs no equality.
        fixed = [float(len(network.arcs_into[arc.target]) == 1) for arc in network.feeds]
        variables = {"share": Variable(fixed, 1)} if fixed else {}
        super().__init__(
            variables=variables | {"flow": Variable(0, list(bounds.values()))},
            uncertainty=network.uncertainty,
            delta=_deltas(network, list(self._qualities.uncertain), delta),
            maximize=True,
            measure=measure,
        )
        self._as_read = Layout("variable", self.variables, Variable), self._digest_of_the_set()

    def _digest_of_the_set(self) -> bytes:
        attributes = vars(self.uncertainty).items() if self.uncertainty is not None else ()
        return digest({name: value for name, value in attributes if not name.startswith("_")})

    def _is_within_the_file(self) -> bool:
        """Whether the file's relaxation is still one of this problem, whose attributes may have changed."""
        (read, known), now = self._as_read, Layout("variable", self.variables, Variable)
        if not self.maximize or now.shapes != read.shapes or known != self._digest_of_the_set():
            return False
        return bool(((now.lower >= read.lower) & (now.upper <= read.upper)).all())

    def _formulate(self, dense: bool) -> None:
        network = self.network
        self._incidence = incidence = Incidence(network, dense)
        self._qualities = Qualities(network, incidence)
        self._amounts = Amounts(network, incidence, self._bounds)
        self._profit = Profit(network, incidence)
        self._feed_mixing = incidence.grouping([arc.target for arc in network.feeds], self._mixing)

    def _as_first_recorded(self) -> Problem:
        """Checkpoints of format 3 and earlier may know a large network by its dense formulas."""
        former = copy.copy(self)
        former._formulate(dense=True)
        return former

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        share, fed, flow = self._unpacked(x)
        equalities, inequalities = self._amounts(fed, flow)
        if self._mixing:
            equalities[BALANCE] = self._feed_mixing(share) - 1
        return Outcome(
            objective=self._profit(fed, flow, w),
            equalities=equalities,
            inequalities=inequalities | self._qualities.inequalities(share, fed, flow),
            chance={name: blend(share, flow, w) for name, blend in self._qualities.uncertain.items()},
        )

    def solver_hints(self) -> Hints:
        # A subclass's own `forward` may earn more, or allow less.
        if (
            type(self).forward is not NetworkProblem.forward
            or self.uncertainty is not self.network.uncertainty
        ):
            return Hints()
        deltas = _deltas(self.network, list(self._qualities.uncertain), self.delta)
        hints = network_hints(self.network, self._bounds, deltas, self.measure)
        return hints if self._is_within_the_file() else Hints(hints.starts)

    def flows(self, x: Mapping[str, Tensor]) -> dict[str, float]:
        """The flow on every arc of the plan `x`, in the file's order, under names such as "A -> pool"."""
        _, fed, flow = self._unpacked(x)
        amounts = dict(zip(self._incidence.arcs, fed.tolist() + flow.tolist(), strict=True))
        return {arc.name: amounts[arc] for arc in self.network.arcs}

    def _unpacked(self, x: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        flow = x["flow"]
        if not self.network.feeds:
            return flow.new_zeros(0), flow.new_zeros(0), flow
        return x["share"], self._incidence.feed_flows(x["share"], flow), flow


def _deltas(network: Network, at_risk: list[str], given: Any) -> dict[str, float]:
    deltas = {OBJECTIVE: network.delta} | {name: network.products[name].delta for name in at_risk}
    if not isinstance(given, Mapping):
        return deltas if given is None else dict.fromkeys(deltas, _typed("delta", given))
    for written, risk in given.items():
        if (name := find(str(written), deltas)) is None:
            raise InputError(
                f"delta names {quoted(str(written))}, which is not a product with an uncertain quality. "
                + suggestion(str(written), deltas)
            )
        deltas[name] = _typed(f"delta[{quoted(name)}]", risk)
    return deltas


def _typed(label: str, risk: Any) -> Any:
    return parse_number(risk, label) if isinstance(risk, str) else risk
