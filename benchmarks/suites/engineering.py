"""Ten engineering models, each with the best objective known and how it is known.

They are written after the models that they name. Their numbers have not all been checked against print,
and most of their deviations are invented.
"""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.suites.engineering_control import Converter, Reservoir
from benchmarks.suites.engineering_design import SideImpact, SpeedReducer, TenBarTruss, YounChoi
from benchmarks.suites.engineering_power import AcPowerFlow, DcPowerFlow
from benchmarks.suites.engineering_process import BatchReactor, ReactorCooler
from torchrcc import Problem

ONE_SCENARIO = "the one-scenario loop reaches it, so no plan is better"


@dataclass(frozen=True)
class Model:
    make: Callable[..., Problem]
    known: float  # at the default arguments of `make`
    source: str


MODELS = {
    "youn_choi": Model(YounChoi, 7.180406, ONE_SCENARIO),
    "speed_reducer": Model(SpeedReducer, 3044.251966, ONE_SCENARIO),
    "side_impact": Model(SideImpact, 37.77699, "best known; the one-scenario loop gives an unsafe 37.126"),
    "ten_bar": Model(TenBarTruss, 6757.6217, ONE_SCENARIO),
    "dcopf9": Model(DcPowerFlow, 6184.848656, "a second-order cone programme"),
    "mpc": Model(Converter, 230.545772, "a quadratic programme"),
    "reservoir": Model(Reservoir, 38430.06, "best known; separate limits, a relaxation, give 38956.96"),
    "reactor_cooler": Model(ReactorCooler, 11277.7182, "SLSQP, on each way to give one limit all the risk"),
    "batch_reactor": Model(BatchReactor, 0.546717, ONE_SCENARIO),
    "acopf9": Model(AcPowerFlow, 5315.48, "best known, from a run that was stopped"),
}

# With `joint=True`, a safe plan is known with each of these objectives. Better ones may exist.
SAFE_WHEN_JOINT = {"speed_reducer": 3058.84, "mpc": 270.278}
