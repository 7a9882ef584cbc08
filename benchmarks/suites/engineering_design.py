"""Mechanical designs with uncertain sizes or loads. See `engineering.py` on where the numbers are from."""

import torch
from torch import Tensor

from benchmarks.suites.engineering_parts import EngineeringProblem, Plan, grouped, tensor, with_variances
from torchrcc import Outcome, Variable


class YounChoi(EngineeringProblem):
    """After Youn and Choi (2004): two sizes, each made with an error, under three limits."""

    def __init__(self, delta: float = 0.1, joint: bool = False) -> None:
        errors = with_variances(tensor([0, 0]), tensor([0.3, 0.3]), reach=5)
        super().__init__({"d": Variable(0, 10, shape=(2,))}, errors, delta=delta)
        self.joint = joint

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        a, b = (x["d"] + w).unbind(-1)
        return {
            "g1": 1 - a**2 * b / 20,
            "g2": 1 - (a + b - 5) ** 2 / 30 - (a - b - 12) ** 2 / 120,
            "g3": 1 - 80 / (a**2 + 8 * b + 5),
        }

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits = self.limits(x, w["w"])
        return Outcome(x["d"].sum(), chance=grouped(limits, self.joint))


class SpeedReducer(EngineeringProblem):
    """After Golinski's speed reducer: seven sizes, each made with an error, under eleven limits.

    The sizes are the face width, the module and the number of teeth, and each shaft's length and diameter.
    Each limit is in its own units.
    """

    def __init__(self, delta: float = 0.1, joint: bool = False) -> None:
        sizes = Variable([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5.0], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5])
        errors = with_variances(tensor([0] * 7), tensor([0.005] * 7), reach=6)
        super().__init__({"d": sizes}, errors, delta=delta)
        self.joint = joint

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        b, m, z, l1, l2, d1, d2 = (x["d"] + w).unbind(-1)
        return {
            "g1": 27 / (b * m**2 * z) - 1,
            "g2": 397.5 / (b * m**2 * z**2) - 1,
            "g3": 1.93 * l1**3 / (m * z * d1**4) - 1,
            "g4": 1.93 * l2**3 / (m * z * d2**4) - 1,
            "g5": torch.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (0.1 * d1**3) - 1100,
            "g6": torch.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (0.1 * d2**3) - 850,
            "g7": m * z - 40,
            "g8": 5 - b / m,
            "g9": b / m - 12,
            "g10": (1.5 * d1 + 1.9) / l1 - 1,
            "g11": (1.1 * d2 + 1.9) / l2 - 1,
        }

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits = self.limits(x, w["w"])
        b, m, z, l1, l2, d1, d2 = x["d"]
        weight = (
            0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
            - 1.508 * b * (d1**2 + d2**2)
            + 7.477 * (d1**3 + d2**3)
            + 0.7854 * (l1 * d1**2 + l2 * d2**2)
        )
        return Outcome(weight, chance=grouped(limits, self.joint))


class SideImpact(EngineeringProblem):
    """After the vehicle side impact of Gu et al. (2001): seven gauges, eleven uncertain inputs, ten limits.

    The inputs are each gauge's error, two materials, and the barrier's height and position.
    """

    WEIGHTS = tensor([4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73])

    def __init__(self, delta: float = 0.1, joint: bool = False) -> None:
        mean, deviation = tensor([0] * 7 + [0.345, 0.345, 0, 0]), tensor([0.03] * 7 + [0.006, 0.006, 10, 10])
        gauges = Variable(0.5, 1.5, shape=(7,))
        super().__init__({"t": gauges}, with_variances(mean, deviation, reach=4), delta=delta)
        self.joint = joint

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        a, b, c, d, e, f, g = (x["t"] + w[..., :7]).unbind(-1)
        m, n, h, p = w[..., 7:].unbind(-1)
        return {
            "abdomen": 1.16 - 0.3717 * b * d - 0.00931 * b * h - 0.484 * c * n + 0.01343 * f * h - 1,
            "rib_up": (
                28.98 + 3.818 * c - 4.2 * a * b + 0.0207 * e * h + 6.63 * f * n - 7.7 * g * m
                + 0.32 * n * h - 32
            ),
            "rib_mid": (
                33.86 + 2.95 * c + 0.1792 * h - 5.057 * a * b - 11 * b * m - 0.0215 * e * h
                - 9.98 * g * m + 22 * m * n - 32
            ),
            "rib_low": 46.36 - 9.9 * b - 12.9 * a * m + 0.1107 * c * h - 32,
            "vc_up": (
                0.261 - 0.0159 * a * b - 0.188 * a * m - 0.019 * b * g + 0.0144 * c * e
                + 0.0008757 * e * h + 0.08045 * f * n + 0.00139 * m * p + 0.00001575 * h * p - 0.32
            ),
            "vc_mid": (
                0.214 + 0.00817 * e - 0.131 * a * m - 0.0704 * a * n + 0.03099 * b * f - 0.018 * b * g
                + 0.0208 * c * m + 0.121 * c * n - 0.00364 * e * f + 0.0007715 * e * h
                - 0.0005354 * f * h + 0.00121 * m * p - 0.32
            ),
            "vc_low": (
                0.74 - 0.61 * b - 0.163 * c * m + 0.001232 * c * h - 0.166 * g * n + 0.227 * b * b - 0.32
            ),
            "pubic": (
                4.72 - 0.5 * d - 0.19 * b * c - 0.0122 * d * h + 0.009325 * f * h + 0.000191 * p * p - 4.01
            ),
            "pillar": (
                10.58 - 0.674 * a * b - 1.95 * b * m + 0.02054 * c * h - 0.0198 * d * h + 0.028 * f * h - 9.9
            ),
            "door": (
                16.45 - 0.489 * c * g - 0.843 * e * f + 0.0432 * n * h - 0.0556 * n * p
                - 0.000786 * p * p - 15.69
            ),
        }  # fmt: skip

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits = self.limits(x, w["w"])
        return Outcome(1.98 + self.WEIGHTS @ x["t"], chance=grouped(limits, self.joint))


def _truss() -> tuple[Tensor, Tensor]:
    """Each bar's length, and how far it stretches with each displacement of the four free nodes."""
    nodes = 360 * tensor([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    lengths = torch.stack([(nodes[end] - nodes[start]).norm() for start, end in bars])
    stretch = nodes.new_zeros(10, 6, 2)
    for bar, (start, end) in enumerate(bars):
        stretch[bar, end] = (nodes[end] - nodes[start]) / lengths[bar]
        stretch[bar, start] = -stretch[bar, end]
    return lengths, stretch[:, :4].reshape(10, 8)


class TenBarTruss(EngineeringProblem):
    """After the ten-bar truss, with two uncertain loads and modulus. It has a local optimum at 6763.43."""

    LENGTHS, STRETCH = _truss()
    LOADS = -torch.eye(8, dtype=torch.float64)[[3, 7]]

    def __init__(self, delta: float = 0.05) -> None:
        uncertainty = with_variances(tensor([100, 100, 1e4]), tensor([5, 5, 200]), reach=5)
        super().__init__({"area": Variable(0.1, 50, shape=(10,))}, uncertainty, delta=delta)

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        modulus = w[..., 2:]
        stiffness = self.STRETCH.T @ ((modulus * x["area"] / self.LENGTHS)[..., None] * self.STRETCH)
        displacement = torch.linalg.solve(stiffness, (w[..., :2] @ self.LOADS)[..., None])[..., 0]
        return {
            "stress": (modulus * (displacement @ self.STRETCH.T) / self.LENGTHS).abs() - 25,
            "sag": displacement[..., 1::2].abs() - 2,
        }

    def forward(self, x: Plan, w: Plan) -> Outcome:
        return Outcome(0.1 * self.LENGTHS @ x["area"], chance=self.limits(x, w["w"]))
