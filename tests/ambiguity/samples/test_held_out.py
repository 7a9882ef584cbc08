"""The radius chosen by a test, and audits with no radius."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

from tests.ambiguity.samples.references import problem_of, risk_at
from torchrcc import (
    InputError,
    MomentSet,
    NetworkProblem,
    Outcome,
    SampleSet,
    Variable,
    audit,
    solve,
    worst_case_probability,
)
from torchrcc.ambiguity.samples.binomial import most_failures, rows_needed

ROWS = np.random.default_rng(0).normal(size=1000)


def reserve(rows, kind=SampleSet, most=50, **keywords):
    return problem_of(
        {"reserve": Variable(0, most)},
        kind({"need": rows}),
        lambda x, w: Outcome(x["reserve"], chance={"enough": w["need"] - x["reserve"]}),
        **keywords,
    )


def cost(rows, **keywords):
    def forward(x, w):
        return Outcome(x["x"] + w["need"])

    return problem_of({"x": Variable(0, 1)}, SampleSet({"need": rows}), forward, **keywords)


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(("rows", "delta", "error"), [(500, 0.05, 0.05), (58, 0.05, 0.05), (40, 0.5, 0.01)])
def test_the_count_that_passes_is_the_binomial_tests(rows, delta, error):
    most = most_failures(rows, delta, error)
    assert scipy.stats.binom.cdf(most, rows, delta) <= error < scipy.stats.binom.cdf(most + 1, rows, delta)
    needed = rows_needed(delta, error)
    assert (most_failures(needed - 1, delta, error), most_failures(needed, delta, error)) == (-1, 0)


def test_a_result_gives_its_radius_its_rows_and_its_failures():
    result = solve(reserve(ROWS))
    use, level = result.samples, result.objective
    assert (result.status, use.rows, use.held_out, use.passed) == ("solved", 500, 500, True)
    assert use.failures == {"enough": (ROWS[500:] > level).sum()}
    assert scipy.stats.binom.cdf(use.failures["enough"], 500, 0.05) <= 0.05
    assert 0.02 <= scipy.stats.norm.sf(level) <= 0.05
    distances = (level - ROWS[:500]).clip(0) / ROWS[:500].std()
    assert result.risks["enough"].upper == pytest.approx(risk_at(distances, use.radius), abs=1e-6)
    assert "passed a test on the last 500" in words(result)
    assert "distribution that fits" not in words(result)


def test_held_out_rows_shape_no_plan():
    """They decide only where the path ends. Here they would change the scale, the support and the mean."""
    first, second = (
        solve(reserve(np.r_[ROWS[:500], later])) for later in (ROWS[500:], -1e3 * ROWS[500:] ** 2)
    )
    values = [[each.model_value for each in result.rounds] for result in (first, second)]
    assert values[0] == values[1][: len(values[0])]
    assert second.samples.radius == 0


def test_the_objective_is_an_order_statistic_of_the_held_out_rows():
    rows = np.r_[ROWS[:500] / 2, ROWS[500:]]
    result = solve(cost(rows))
    # The error rate is shared among the plans of the path, one for each round.
    most = max(k for k in range(25) if scipy.stats.binom.cdf(k, 500, 0.05) <= 0.05 / len(result.rounds))
    assert result.objective == pytest.approx(np.sort(rows[500:])[-1 - most], abs=1e-9)
    assert result.samples.failures == {"objective": most}
    assert result.risks["objective"].upper <= 0.05


def test_a_trend_is_named_and_no_plan_passes():
    result = solve(reserve(np.exp(np.linspace(0, 3, 400))))
    assert (result.status, result.samples.passed) == ("infeasible", False)
    for said in (
        "No plan passed the test",
        "are alike",
        "The latest rows were held out",
        "Nothing is promised",
    ):
        assert said in words(result)


def test_a_ball_with_no_safe_plan_is_passed_over():
    assert solve(reserve(ROWS, most=2.5)).status == "solved"
    assert solve(reserve(ROWS, most=1)).status == "infeasible"


def test_the_rows_that_are_said_to_be_needed_suffice():
    with pytest.raises(InputError, match="needs at least 117 rows, and there are 116"):
        solve(reserve(ROWS[:116]))
    assert solve(reserve(ROWS[:117])).samples.allowed == {"enough": 0}


def test_what_cannot_be_tested_is_refused():
    for problem, keywords, cause in [
        (cost(ROWS, measure="cvar"), {}, "needs a SampleSet with a radius"),
        (reserve(ROWS, delta=0), {}, "no number of rows"),
        (reserve(ROWS), {"x0": {"reserve": 3}}, "x0 cannot be used"),
    ]:
        with pytest.raises(InputError, match=cause):
            solve(problem, **keywords)


def test_a_resumed_path_repeats_an_unbroken_one(tmp_path):
    path = tmp_path / "checkpoint.zip"
    early = solve(cost(ROWS), max_rounds=2, checkpoint=path)
    resumed, whole = solve(cost(ROWS), checkpoint=path), solve(cost(ROWS))
    assert (early.status, early.samples.passed) == ("stopped", True)
    assert (resumed.objective, resumed.rounds, resumed.samples) == (
        whole.objective,
        whole.rounds,
        whole.samples,
    )
    assert not solve(cost(ROWS), time_limit=0).samples.passed


def test_an_audit_tests_on_all_the_rows():
    failures = int((ROWS > 2).sum())
    bound = scipy.stats.binomtest(failures, 1000, alternative="less").proportion_ci(0.95).high
    result = audit(reserve(ROWS), {"reserve": 2})
    risk = worst_case_probability(lambda w: w["need"] - 2, SampleSet({"need": ROWS}))
    for each in (result.risks["enough"], risk):
        assert (each.lower, each.upper, each.proved) == (failures / 1000, pytest.approx(bound), False)
    assert "must not have been fitted" in words(result) and "not fitted to these rows" in risk.notes[0]
    assert (result.status, result.samples.failures) == ("solved", {"enough": failures})
    assert audit(reserve(ROWS), {"reserve": 2}, prove=True).status == "unproved"
    assert audit(reserve(ROWS), {"reserve": np.sort(ROWS)[-48]}).status == "stopped"
    assert audit(reserve(ROWS), {"reserve": 1}).status == "infeasible"
    assert "needs at least 59 rows" in words(audit(reserve(ROWS[:30]), {"reserve": 9}))
    level = np.sort(ROWS)[-1 - most_failures(1000, 0.05, 0.05)]
    assert audit(cost(ROWS), {"x": 0}).objective == pytest.approx(level)


def test_moments_from_samples_say_when_the_ranges_alone_decided():
    result = audit(reserve(ROWS, MomentSet.from_samples), {"reserve": ROWS.max()})
    assert "The ranges alone decided" in words(result) and "SampleSet" in words(result)
    assert "ranges alone" not in words(
        audit(reserve(ROWS, MomentSet.from_samples, delta=0.4), {"reserve": 2})
    )


def test_the_tutorials_plant_names_the_limit_that_its_ranges_decide():
    result = solve(NetworkProblem(Path(__file__).parents[3] / "examples" / "plant.yaml"), prove=False)
    assert "The ranges alone decided the claim on 'Marine':" in words(result)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"radius": -1}, "radius is -1"),
        ({"radius": float("nan")}, "radius is nan"),
        ({"radius": True}, "radius is True"),
        ({"confidence": None}, "confidence is None"),
        ({"confidence": 95}, "confidence is 95"),
        ({"scale": 2}, "scale must be a dict"),
        ({"scale": {"need": 0}}, "scale of 'need' must be finite and above 0"),
        ({"scale": {"nead": 1}}, "scale names 'nead'"),
        ({"support": {"need": (0, 3)}}, "Observation 4 of 'need' is 4, outside its range"),
    ],
)
def test_bad_keywords_are_named(keywords, cause):
    with pytest.raises(InputError, match=cause):
        SampleSet({"need": [1.0, 2.0, 3.0, 4.0]}, **keywords)


def test_the_defaults_come_from_the_rows():
    made = SampleSet({"need": [1.0, 3.0], "fixed": torch.ones(2, 2)}, {"need": (0, None)}, radius=1)
    assert (made.parameters["need"].lower, made.parameters["need"].upper, made.scale["need"]) == (0, 5, 1)
    risk = worst_case_probability(lambda w: w["need"] + w["fixed"].sum() - 7, made)
    assert risk.upper == 0
    assert "lies beyond the data by their own range" in " ".join(risk.notes)
