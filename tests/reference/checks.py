"""Check a returned distribution in NumPy, from the declarations alone. Nothing here calls the solver."""

import numpy as np
import torch

from torchrcc import Between

MOMENT_TOLERANCE = 1e-6


def evaluate(function, points):
    """A function of one scenario at each row of `points`, as a matrix with one row a scenario."""
    tensors = {name: torch.as_tensor(values, dtype=torch.float64) for name, values in points.items()}
    with torch.no_grad():
        try:
            values = torch.vmap(function)(tensors).double().numpy()
        except RuntimeError:  # vmap cannot follow a model that writes in place
            rows = (dict(zip(tensors, row, strict=True)) for row in zip(*tensors.values(), strict=True))
            values = torch.stack([*map(function, rows)]).double().numpy()
    return values.reshape(len(values), -1)


def fails(event, points):
    return ~(evaluate(event, points) <= 0).all(1)  # NaN is a failure


def _ends(known, shape):
    known = Between(-np.inf, np.inf) if known is None else known
    ends = (known.lower, known.upper) if isinstance(known, Between) else (known, known)
    return np.stack([np.broadcast_to(np.asarray(end, float), shape).ravel() for end in ends])


def _declared(uncertainty, points, field):
    parameters = uncertainty.parameters.items()
    return np.hstack([_ends(getattr(item, field), points[name].shape[1:]) for name, item in parameters])


def _flat(uncertainty, points):
    return np.hstack([points[name].reshape(len(points[name]), -1) for name in uncertainty.parameters])


def moment_conditions(uncertainty, points):
    """The set as lower ≤ weights @ features ≤ upper. A ranged mean widens second moments as documented."""
    flat, mean = _flat(uncertainty, points), _declared(uncertainty, points, "mean")
    box = [_declared(uncertainty, points, end)[0] for end in ("lower", "upper")]
    least, most = np.clip(mean, *box)
    centre, radius = (least + most) / 2, (most - least) / 2
    offset = flat - centre
    variance = _declared(uncertainty, points, "variance") + [0 * radius, radius**2]
    parts = [(offset, mean - centre), (offset**2, variance)]
    if uncertainty.covariance is not None:
        size = len(centre)
        rows, columns = np.triu_indices(size)
        drift = radius[rows] * radius[columns]
        ends = _ends(uncertainty.covariance, (size, size))[:, rows * size + columns]
        parts.append((offset[:, rows] * offset[:, columns], ends + [-drift * (rows != columns), drift]))
    for moment in uncertainty.moments:
        values = evaluate(moment.function, points)
        parts.append((values, _ends(moment.value, values.shape[1:])))
    features, (lower, upper) = (np.hstack(column) for column in zip(*parts, strict=True))
    known = np.isfinite(lower) | np.isfinite(upper)
    return features[:, known], lower[known], upper[known]


def check_distribution(distribution, uncertainty):
    """The weights sum to 1, the atoms lie in the support and the moments match. Returns both as arrays."""
    atoms = {name: values.numpy() for name, values in distribution.atoms.items()}
    weights = distribution.weights.numpy()
    assert set(atoms) == set(uncertainty.parameters), f"the atoms name {list(atoms)}"
    assert weights.min() >= 0 and abs(weights.sum() - 1) <= 1e-9, f"the weights are {weights}"
    flat = _flat(uncertainty, atoms)
    low, high = (_declared(uncertainty, atoms, end)[0] for end in ("lower", "upper"))
    assert ((low <= flat) & (flat <= high)).all(), "an atom is outside its range"
    if uncertainty.support is not None:
        outside = evaluate(uncertainty.support, atoms).max()
        assert outside <= 1e-9, f"an atom is outside the support by {outside:g}"
    features, lower, upper = moment_conditions(uncertainty, atoms)
    reached = weights @ features
    # Relative to each moment's own size; the floor serves a moment that is zero at every atom.
    slack = MOMENT_TOLERANCE * np.sqrt(weights @ features**2) + 1e-9 * min(1, (high - low).max() ** 2)
    assert ((lower - slack <= reached) & (reached <= upper + slack)).all(), (
        f"the moments are {reached}, not between {lower} and {upper}"
    )
    return atoms, weights


def check_risk(risk, uncertainty, event):
    """The distribution is a member of the set, and its failing mass is `lower`."""
    assert 0 <= risk.lower <= risk.upper <= 1, f"the bounds are {risk.lower} and {risk.upper}"
    atoms, weights = check_distribution(risk, uncertainty)
    mass = weights[fails(event, atoms)].sum()
    assert abs(mass - risk.lower) <= 1e-9, f"the failing mass is {mass}, but lower is {risk.lower}"


def outcome_of(problem, x, w):
    """`forward` in double precision, whatever the precision of the module's own parameters."""
    constants = {name: value.double() for name, value in problem.state_dict().items()}
    return torch.func.functional_call(problem, constants, (x, w))


def limit_of(outcome, name):
    """A chance constraint by the name of its risk, which may be an entry such as `lines[0, 3]`."""
    if name in outcome.chance | outcome.individual:
        return (outcome.chance | outcome.individual)[name]
    key, _, index = name.removesuffix("]").rpartition("[")
    return outcome.individual[key][tuple(map(int, index.split(",")))]


def failure_event(problem, result, name):
    """The event that `result.risks[name]` is about."""
    if name != "objective":
        return lambda w: limit_of(outcome_of(problem, result.x, w), name)
    sign = -1 if problem.maximize else 1
    return lambda w: sign * (outcome_of(problem, result.x, w).objective - result.objective)


def check_plan(problem, result, tolerance=1e-6):
    """The plan is inside its box and meets its constraints, and each of its risks checks out."""
    for name, variable in problem.variables.items():
        values = result.x[name].numpy()
        assert (np.asarray(variable.lower) <= values).all() and (values <= np.asarray(variable.upper)).all()
    witness = result.distribution or next(iter(result.risks.values()), None)
    scenario = {name: values[0] for name, values in witness.atoms.items()} if witness else {}
    x = {name: values.clone().requires_grad_() for name, values in result.x.items()}
    outcome = outcome_of(problem, x, scenario)
    for group, constraints in (("=", outcome.equalities), ("≤", outcome.inequalities)):
        for name, values in constraints.items():
            for value in values.reshape(-1):
                slopes = torch.autograd.grad(
                    value, list(x.values()), retain_graph=True, materialize_grads=True
                )
                # A constraint is as large as its terms.
                size = sum(
                    (slope * x[key]).nan_to_num().abs().sum() for key, slope in zip(x, slopes, strict=True)
                )
                breach = value.abs() if group == "=" else value
                assert breach <= tolerance * max(size, 1), f"{name} {group} 0 is broken by {breach.item():g}"
    assert set(outcome.chance) <= set(result.risks)
    for name, risk in result.risks.items():
        deltas = problem.delta
        delta = deltas.get(name, deltas.get(name.rpartition("[")[0])) if isinstance(deltas, dict) else deltas
        assert risk.upper <= delta, f"the risk of {name} is up to {risk.upper}, above {delta}"
        check_risk(risk, problem.uncertainty, failure_event(problem, result, name))


def reached_value(problem, result):
    """The expectation or CVaR of the objective under `result.distribution`, which must be a member."""
    atoms, weights = check_distribution(result.distribution, problem.uncertainty)
    sign = -1 if problem.maximize else 1
    losses = sign * evaluate(lambda w: outcome_of(problem, result.x, w).objective, atoms)[:, 0]
    if problem.measure == "expectation":
        return sign * weights @ losses
    delta = problem.delta["objective"] if isinstance(problem.delta, dict) else problem.delta
    return sign * min(level + weights @ np.maximum(losses - level, 0) / delta for level in losses)
