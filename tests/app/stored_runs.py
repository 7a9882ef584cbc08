"""Small runs of every method and kind of set, whose checkpoints of format 4 are kept as samples."""

import numpy as np
import torch

from tests.reference.models import Formula
from torchrcc import Moment, MomentSet, Outcome, SampleSet, Uncertain, Variable

# Plain arithmetic, so that the table is the same on every processor and with every NumPy.
DEMANDS = 80 + np.arange(300) * 37 % 101 * 0.5


def reserve(radius):
    known = SampleSet({"demand": DEMANDS}, {"demand": (0, 1000)}, radius, {"demand": 10})

    def forward(x, w):
        return Outcome(x["reserve"], chance={"enough": w["demand"] - x["reserve"]})

    return Formula(forward, {"reserve": Variable(0, 400)}, known, delta=0.1)


def tolerance():
    """It fails on two sides, so its worst distribution is tracked. The least half-width is √20."""
    known = MomentSet({"w": Uncertain(-10, 10, mean=0, variance=1)})

    def forward(x, w):
        return Outcome(x["h"], chance={"within": torch.stack([w["w"] - x["c"], x["c"] - w["w"]]) - x["h"]})

    return Formula(forward, {"c": Variable(-1, 1), "h": Variable(0, 9)}, known, delta=0.05)


def skewed():
    """A third moment leaves single atoms no closed form."""
    known = MomentSet({"w": Uncertain(0, 20, mean=1, variance=1)}, moments=[Moment(lambda w: w["w"] ** 3, 6)])
    return Formula(lambda x, w: Outcome(w["w"] + x["x"] ** 2), {"x": Variable(-1, 1)}, known, delta=11 / 18)


# The problem, the keywords, and the rounds that each sample holds.
RUNS = {
    "ball": (lambda: reserve(0.01), {}, 1),
    "tested": (lambda: reserve(None), {}, 2),
    "tracked": (tolerance, {}, 1),
    "skewed": (skewed, {}, 1),
    "paper": (tolerance, {"method": "all_atoms"}, 1),
}
