"""A user's own problem, which tests copy into a directory of their own."""

import math
import os
import signal
from pathlib import Path

import torch

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


class Shop(Problem):
    def __init__(self, delta=0.05, price: float = 9.0, mean=100.0, most=200.0, name="order", fault=None):
        if fault == f"die_at_{delta}":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "preempt" and not Path("preempted").exists():
            Path("preempted").touch()
            preempt_with_an_echo()
        if fault == "infeasible":
            print("opening the shop")  # as a library might
        if fault == "raise":
            raise ZeroDivisionError("no shop")
        super().__init__(
            variables={name: Variable(0, most)},
            uncertainty=MomentSet({"demand": Uncertain(50, 150, mean=mean, variance=25)}),
            delta=delta,
            maximize=True,
        )
        self.price, self.name, self.fault = price, name, fault

    def forward(self, x, w):
        order = x[self.name]
        limits = {"too many": 300 - order} if self.fault == "infeasible" else {}
        return Outcome(self.price * torch.minimum(order, w["demand"]) - 4 * order, inequalities=limits)


def preempt_with_an_echo():
    """The signal comes again while submitit saves the job, as it can from Slurm."""
    from submitit.core import utils

    save = utils.cloudpickle_dump

    def save_and_echo(*arguments):
        utils.cloudpickle_dump = save
        save(*arguments)
        signal.raise_signal(signal.SIGUSR2)

    utils.cloudpickle_dump = save_and_echo
    signal.raise_signal(signal.SIGUSR2)


def best_profit(delta=0.05, price=9.0):
    """Order the least demand that Cantelli's inequality allows, and sell it all."""
    return (price - 4) * (100 - 5 * math.sqrt((1 - delta) / delta))
