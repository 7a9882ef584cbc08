"""The portfolio with the least worst-case value at risk (El Ghaoui, Oks and Oustry, 2003)."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable

# Synthetic returns, with standard deviations 0.02, 0.05, 0.1 and 0.2.
MEAN = (0.04, 0.06, 0.09, 0.12)
COVARIANCE = (
    (0.0004, 0.0002, 0.0, -0.0004),
    (0.0002, 0.0025, 0.0015, 0.001),
    (0.0, 0.0015, 0.01, 0.008),
    (-0.0004, 0.001, 0.008, 0.04),
)


class Portfolio(Problem):
    """Split one unit of wealth, with no short sales, among assets whose returns lie in [lower, upper]."""

    def __init__(
        self,
        mean: Sequence[float] = MEAN,
        covariance: Sequence[Sequence[float]] = COVARIANCE,
        lower: float = -1.0,
        upper: float = 1.0,
        delta: float = 0.05,
        measure: str = "var",
    ) -> None:
        super().__init__(
            variables={"weights": Variable(0, 1, shape=(len(mean),))},
            uncertainty=MomentSet({"returns": Uncertain(lower, upper, mean=mean)}, covariance=covariance),
            delta=delta,
            measure=measure,
        )

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        loss = -(x["weights"] @ w["returns"])
        return Outcome(objective=loss, equalities={"budget": x["weights"].sum() - 1})
