"""Each problem of the main job as its expert states it, with smooth parts and good starting points."""

import casadi
import numpy as np

from benchmarks.peers.expert import Job
from benchmarks.suites.robust import DELTA, Obstacles, market
from tests.reference.cases import MEAN_PLAN
from tests.reference.models import cantelli


def pooling_job() -> Job:
    mean, spread = np.array([75, 150, 7.5, 15, 18]), np.sqrt([5, 20, 1, 4, 4])
    reach = (np.array([[50, 100, 5, 10, 12], [100, 200, 10, 20, 25]]) - mean) / spread

    def constraints(x):
        a, b, c, q, r, pool_q, pool_r, c_q, c_r, z = casadi.vertsplit(x)
        balances = [a + b - pool_q - pool_r, pool_q + c_q - q, pool_r + c_r - r, c_q + c_r - c]
        sulphur = [z * pool_q + 4 * c_q - 2.5 * q, z * pool_r + 4 * c_r - 1.5 * r]
        return sulphur, [*balances, 3 * a + b - z * (a + b)]

    def loss(x, z, part, minimum):
        w = mean + spread * z
        sold_q, sold_r = minimum(x[3], w[0]), minimum(x[4], w[1])
        storage = 5 * (x[3] - sold_q) ** 2 + 8 * (x[4] - sold_r) ** 2
        return casadi.dot(w[2:], x[:3]) + storage - 100 * sold_q - 150 * sold_r

    def failing_start(x, random):
        """Dear inputs, with one demand short of production in each atom."""
        atoms = np.tile(0.9 * reach[1] * [0, 0, 1, 1, 1], (2, 1))
        atoms[:, :2] = np.diag(np.minimum((x[3:5] - mean[:2]) / spread[:2], -3) - random.uniform(0.5, 3, 2))
        return atoms

    upper, first = np.array([300.0] * 9 + [3]), np.array(list(MEAN_PLAN.values()), float)
    return Job(
        np.eye(10)[9], upper, constraints, loss, 2, tuple(reach), False, failing_start, first, 2, scale=1e3
    )


def portfolio_job(size: int) -> Job:
    mean, covariance = market(size)
    root = np.linalg.cholesky(covariance)

    def failing_start(x, random):
        return -cantelli(DELTA) * (x @ root / np.linalg.norm(x @ root))[None]

    return Job(
        np.zeros(size),
        np.ones(size),
        lambda x: ([], [casadi.sum1(x) - 1]),
        lambda x, z, part, minimum: -casadi.dot(x, mean + casadi.DM(root) @ z),
        1,
        # The expert sees that the range of the returns cannot bind, and leaves it out.
        (np.full(size, -np.inf), np.full(size, np.inf)),
        True,
        failing_start,
        np.full(size, 1 / size),
        audit_starts=1,
        scale=0.1,
    )


def obstacles_job(field: Obstacles) -> Job:
    """One failing atom for each ball, so that the audit need not search for the balls that matter."""
    inward = -field.centres / np.linalg.norm(field.centres, axis=1, keepdims=True)
    return Job(
        np.full(3, field.lower),
        np.full(3, field.upper),
        lambda x: ([], [casadi.dot(casadi.DM(field.prices), x) - field.budget]),
        lambda x, z, part, minimum: x[int(field.kinds[part])] - casadi.norm_2(z - field.centres[part]),
        len(field.centres),
        (np.full(3, -np.inf), np.full(3, np.inf)),
        True,
        lambda x, random: field.centres + inward * (x[field.kinds, None] - 0.2),
        np.full(3, field.budget),
        audit_starts=8,
    )
