import math
import random
import re
from decimal import Decimal

import pytest
import torch

from tests.app.results import full_result, result, risk, tensor
from torchrcc import Status
from torchrcc.results.context import Context
from torchrcc.results.result import Distribution
from torchrcc.results.summary import gap, guarantee


def words(shown):
    return " ".join(str(shown).split())


def test_it_gives_the_plan_the_guarantee_and_the_failing_scenarios():
    text = words(result())
    assert "Status: solved" in text and "order 78.25" in text
    assert "at least 391.25 with probability at least 95%" in text
    assert "4% 78.25 4 1" in text and "101.12" not in text
    assert "no better plan exists is not proved" in text


def test_proved_and_searched_bounds_are_kept_apart():
    assert "not proved" in guarantee(result())
    assert "(proved)" in guarantee(result(risks={"objective": risk(proved=True)}))
    assert "only partly proved" in guarantee(result(risks={"objective": risk(proved=True), "spec": risk()}))


@pytest.mark.parametrize(("measure", "name"), [("cvar", "CVaR"), ("expectation", "expected value")])
def test_a_worst_case_mean_is_never_called_proved(measure, name):
    worst = Distribution(risk().atoms, risk().weights)
    sentence = guarantee(result(measure=measure, distribution=worst, risks={"spec": risk(proved=True)}))
    assert name in sentence and "only partly proved" in sentence


def test_a_certain_problem_speaks_of_no_distribution():
    assert guarantee(result(risks={})) == "The objective is 391.25."


@pytest.mark.parametrize("status", list(Status))
def test_a_plan_over_its_limits_says_so_whatever_the_status(status):
    broken = result(status=status, risks={"spec": risk(lower=0.2, upper=0.3)}, breaches={"balance": 2.5})
    assert guarantee(broken).startswith('This plan does not meet its limits on "balance", "spec"')
    assert "balance by 2.5" in words(broken) and "OVER THE LIMIT" in words(broken)


def test_a_failed_check_claims_no_search_and_no_breach():
    unproved = risk(upper=0.6, proved_upper=0.6)
    text = words(result(status=Status.UNPROVED, risks={"objective": unproved}, rounds=()))
    assert "is not shown to meet" in text and "at least 40% (not proved)" in text and "MAY BE OVER" in text
    assert "search" not in text and "meets every constraint" not in text


def test_an_audit_does_not_say_that_no_plan_exists():
    assert "none that does was found" in words(result(status=Status.INFEASIBLE))
    assert "No other plan was searched for" in words(result(status=Status.INFEASIBLE, rounds=()))


def test_an_audit_that_straddles_its_limit_says_that_it_could_not_decide():
    straddling = {"spec": risk(lower=0.04, upper=0.06)}
    text = words(result(status=Status.STOPPED, risks=straddling, rounds=()))
    assert text.startswith("Status: stopped. The audit could not decide")
    assert "could not decide" not in words(result(status=Status.STOPPED, rounds=()))


@pytest.mark.parametrize(
    ("lower", "upper", "verdict"),
    [
        (0.05 - 1e-11, 0.05, "It passes, with no room to spare"),
        (0.05 - 1e-11, 0.05005, "More time will not show it to be within"),
        (0.05 + 2e-9, 0.05 + 1e-8, "It is over by 2e-09"),
        (0.049, 0.05, None),
        (0.05, 0.06, None),
        (0.0501, 0.0501, None),
    ],
)
def test_an_audit_says_when_a_risk_equals_its_limit(lower, upper, verdict):
    risks = {"objective": risk(lower=0.05), "spec": risk(lower=lower, upper=upper)}
    text = words(result(risks=risks, rounds=()))
    assert text.count("sits exactly at the limit") == bool(verdict)
    assert not verdict or f"equals the 5% allowed, to within the accuracy of the search. {verdict}" in text
    assert "sits exactly" not in words(result(risks=risks))


def test_without_a_bound_no_gap_is_spoken_of():
    assert gap(result()) == "" and "gap" not in words(result())


@pytest.mark.parametrize("bound", [391.25, 391.26, 391.24])
def test_a_nil_gap_rests_on_the_searches(bound):
    text = words(result(bound=bound))
    assert "the gap is nil" in text and text.count("searched, not solved exactly") == 1
    assert "no better plan exists" not in text.lower()
    assert "a relaxation that was solved exactly" in words(result(bound=bound, bound_exact=True))


@pytest.mark.parametrize(
    ("maximize", "objective", "bound", "limit"),
    [
        (True, 200.0, 205.0, "above 205"),
        (False, 200.0, 195.0, "below 195"),
        (False, -200.0, -205.0, "below -205"),
    ],
)
def test_an_open_gap_is_given_in_units_and_as_a_share(maximize, objective, bound, limit):
    text = words(result(maximize=maximize, objective=objective, bound=bound, context=Context("profit")))
    assert "The gap is open" in text and "better by up to 5, or 2.5% of the profit" in text
    assert f"No plan's profit is {limit}" in text and "searched, not solved exactly" in text


def test_a_gap_from_zero_has_no_share():
    assert gap(result(objective=0.0, bound=5.0)).endswith("better by up to 5.")


@pytest.mark.parametrize(
    "changes",
    [{"breaches": {"balance": 1.0}}, {"risks": {"spec": risk(upper=0.3)}}, {"objective": -math.inf}],
)
def test_a_plan_that_guarantees_nothing_has_no_gap(changes):
    text = gap(result(bound=391.25, **changes))
    assert "is above 391.25" in text and "gap" not in text


def test_a_bound_that_the_plan_beats_is_not_relied_on():
    assert "that bound does not hold" in gap(result(bound=300.0))


def test_a_proof_that_fell_short_is_shown_beside_the_search():
    assert "searched (proved: 7%)" in words(result(risks={"objective": risk(proved_upper=0.07)}))


def test_the_objective_can_go_by_its_own_name():
    text = str(result(context=Context("profit")))
    assert "the profit is at least 391.25" in text and "objective" not in text


def test_rounding_never_overstates_the_guarantee():
    draw = random.Random(0)
    for _ in range(300):
        value, upper = draw.uniform(-1, 1) * 10 ** draw.randint(-9, 14), 10 ** draw.uniform(-12, 0)
        maximize = draw.random() < 0.5
        made = result(objective=value, maximize=maximize, risks={"objective": risk(upper=upper, delta=None)})
        match = re.search(r"is at \w+ (\S+) with probability at least (\S+)%", guarantee(made))
        said = float(match[1].replace(",", ""))
        assert (said <= value if maximize else said >= value) and said == pytest.approx(value, rel=1e-6)
        assert 0 <= 1 - Decimal(upper) - Decimal(match[2]) / 100 <= upper / 100 + 1e-9


def test_a_large_result_stays_short():
    noise = torch.rand(200, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    failing = torch.arange(200) < 60
    noise[failing, 37] += 5
    many = risk(atoms={"w": noise}, weights=tensor([0.005] * 200), failing=failing)
    large = result(x={"flow": tensor(range(1000))}, risks={f"spec {at}": many for at in range(50)})
    lines = str(large).splitlines()
    assert len(lines) < 125 and max(map(len, lines)) <= 100
    assert "flow[999] 999" in words(large) and "960 smaller entries" in words(large)
    assert "not the whole plan" in words(large)
    assert "w[37]" in words(large) and "54 more, with probability 27% in all" in words(large)


def test_names_cannot_steer_the_terminal():
    name = "<b>=1+1\x1b[2J\r\n\u202e\x9b"
    odd = risk(atoms={name: tensor([1.0, 2.0])}, notes=(name,))
    text = str(result(x={name: tensor(1.0)}, risks={name: odd}, breaches={name: 1.0}, notes=(name,)))
    assert all(line.isprintable() for line in text.split("\n"))
    assert r"<b>=1+1\x1b[2J\r\n\u202e\x9b" in text


def test_values_that_are_not_finite_are_shown():
    assert "-inf" in str(full_result())
    assert "undefined" in str(result(objective=math.nan, risks={"objective": risk(upper=math.nan)}))


def test_near_copies_of_one_failure_do_not_hide_another():
    demands = tensor([70 + 0.01 * at for at in range(8)] + [130, 100])
    weights = tensor([0.005] * 8 + [0.004, 0.956])
    worst = risk(atoms={"demand": demands}, weights=weights, failing=weights < 0.5)
    text = words(result(risks={"objective": worst}))
    assert "0.4% 130" in text and "and 3 more, with probability 1.5% in all" in text
