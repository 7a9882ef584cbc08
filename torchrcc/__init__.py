"""Global optimisation under robust chance constraints."""

from torchrcc.ambiguity.moments.declaration import MomentSet
from torchrcc.ambiguity.samples.declaration import SampleSet
from torchrcc.api import audit, solve, worst_case_probability, write_report
from torchrcc.errors import InputError
from torchrcc.formulation.problem import Hints, Outcome, Problem
from torchrcc.model.declarations import Between, Moment, Uncertain, Variable
from torchrcc.model.states import root
from torchrcc.network.problem import NetworkProblem
from torchrcc.results.file import read_result
from torchrcc.results.result import Result, Risk, Status
from torchrcc.tables.history import read_history

__all__ = [
    "Between",
    "Hints",
    "InputError",
    "Moment",
    "MomentSet",
    "NetworkProblem",
    "Outcome",
    "Problem",
    "Result",
    "Risk",
    "SampleSet",
    "Status",
    "Uncertain",
    "Variable",
    "audit",
    "read_history",
    "read_result",
    "root",
    "solve",
    "worst_case_probability",
    "write_report",
]
