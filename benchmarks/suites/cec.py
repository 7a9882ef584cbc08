"""The CEC 2006 suite, but for g20, which has no known feasible point, and g22."""

from benchmarks.suites import cec_first, cec_second
from benchmarks.suites.task import Task

CEC = {name: item for name, item in (vars(cec_first) | vars(cec_second)).items() if isinstance(item, Task)}

# These published optima are below ours, because they use the slack of 1e-4 in the equalities.
PUBLISHED_WITH_SLACK = {
    "g03": -1.0005001,
    "g05": 5126.496714,
    "g11": 0.7499,
    "g13": 0.053941514,
    "g14": -47.764888,
    "g15": 961.715022,
    "g17": 8853.539675,
    "g21": 193.724510,
    "g23": -400.0551,
}
