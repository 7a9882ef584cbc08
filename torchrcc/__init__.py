"""Global optimisation under robust chance constraints."""

from torchrcc.api import audit, solve, worst_case_probability
from torchrcc.errors import InputError
from torchrcc.model.declarations import Between, Moment, Uncertain, Variable
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.problem import Outcome, Problem
from torchrcc.planning.result import Result, Risk, Status

__all__ = [
    "Between",
    "InputError",
    "Moment",
    "MomentSet",
    "Outcome",
    "Problem",
    "Result",
    "Risk",
    "Status",
    "Uncertain",
    "Variable",
    "audit",
    "solve",
    "worst_case_probability",
]
