"""An expansion has the model's own values, and is unknown wherever the model is not of its form."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchrcc.algebra.expansion import expanded, inputs_of
from torchrcc.algebra.pieces import pieces_of
from torchrcc.algebra.terms import Terms
from torchrcc.model.recording import record

SIZE = 4
RANDOM = np.random.default_rng(0)
MATRIX = torch.tensor(RANDOM.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE))
INDEX = torch.tensor([2, 0, 0, 3])
BOX = (-torch.ones(SIZE).double(), torch.ones(SIZE).double())


def written_in_place(x, w):
    out = torch.zeros(5)
    out[1] = w[0] * x[1]
    out[2:] += w[1:]
    out[INDEX[:2]] = x[:2]
    return out


LINEAR = {
    "sums": lambda x, w: 2 - torch.add(w, x, alpha=3) / 4 - (-w).mean() + w.sum(),
    "products": lambda x, w: (MATRIX @ x + 1) * (w @ MATRIX - 2) + x @ w,
    "a product with both in one factor": lambda x, w: 3 * (x + w),
    "batches": lambda x, w: torch.einsum("ij,j,k->ik", MATRIX, w, x),
    "a layer": lambda x, w: functional.linear(torch.stack([w, x * w]), MATRIX, MATRIX[0]),
    "addmv": lambda x, w: torch.addmv(w, MATRIX, x, beta=2, alpha=3),
    "cumsum": lambda x, w: torch.outer(x, w).cumsum(0).sum(1, keepdim=True) + w.diff().cumsum(-1),
    "moves": lambda x, w: torch.cat([w[INDEX], w.flip(0).roll(1), w.repeat(2)[1::3], x[:1]]),
    "zeros": lambda x, w: torch.diag(w) + torch.outer(x, w).tril() + (MATRIX * w).trace(),
    "fills": lambda x, w: functional.pad(w.masked_fill(INDEX == 0, 2.0), (1, 2), value=-1.0),
    "a known mask": lambda x, w: torch.where(INDEX > 0, w, x),
    "in place": written_in_place,
    "index_add": lambda x, w: x.index_add(0, INDEX, w, alpha=2) + x.scatter_add(0, INDEX, w),
    "accumulation": lambda x, w: x.index_put((INDEX,), w, accumulate=True),
    "a known system": lambda x, w: torch.linalg.solve(MATRIX, x * w),
    "known systems": lambda x, w: torch.linalg.solve(MATRIX, torch.outer(w, x)[:, :3]),
}
KINKED = {
    "abs": lambda x, w: (w - x).abs() - 1,
    "relu": lambda x, w: w[0] + 2 * (x * w).relu(),
    "a sum of kinks": lambda x, w: w.norm(1) + w.clamp(min=0.3)[:2].sum(),
    "amax": lambda x, w: (MATRIX * w).abs().amax(1) + w.max(),
    "max along an axis": lambda x, w: (MATRIX * w).max(0).values + w.norm(torch.inf),
    "a negated minimum": lambda x, w: x - 9 * torch.minimum(x, w) - w.amin(),
}
CURVED = {
    "a square": lambda x, w: w * w,
    "a product of two": lambda x, w: (x * w) * w.roll(1),
    "a minimum": lambda x, w: torch.minimum(x, w),
    "a kink times either sign": lambda x, w: x * w.abs(),
    "a quotient": lambda x, w: x / (2 + w),
    "a length": lambda x, w: w.norm(),
    "a rounding": lambda x, w: w.long() * x,
    "a mask that varies": lambda x, w: torch.where(w > 0, w, 0.0),
    "a branch that some plans take": lambda x, w: torch.where(x > 0.99, w**2, w),
    "a factor that is 0 at most plans": lambda x, w: ((x - 0.99).relu() * w) * w,
    "0 times NaN": lambda x, w: w + 0 * w.sqrt(),
    "NaN behind a zero of a matrix": lambda x, w: torch.eye(SIZE)[:1] @ torch.cat([w[:3], w[3:].log()]),
}


def graph_of(function):
    return record("f", lambda x, w: [function(x, w).reshape(-1)], BOX, BOX)


def pieces_at(graph, plan):
    terms = Terms(0, SIZE)
    (vector,) = expanded(graph, [plan, inputs_of(terms, np.ones(SIZE), uncertain=True)], terms)
    return pieces_of(vector, terms), vector


def highest(pieces, values):
    entries = np.full(len(pieces.known), -np.inf)
    np.maximum.at(entries, pieces.entries, pieces.rows.matrix @ values[: pieces.rows.width])
    return entries


@pytest.mark.parametrize("name", LINEAR | KINKED)
def test_the_planes_have_the_models_values(name):
    graph = graph_of((LINEAR | KINKED)[name])
    assert pieces_at(graph, None)[0].known.all()
    terms = Terms(SIZE, SIZE)
    inputs = [inputs_of(terms, np.ones(SIZE), uncertain) for uncertain in (False, True)]
    symbolic = pieces_of(expanded(graph, inputs, terms)[0], terms)
    for x, w in RANDOM.uniform(-1, 1, (5, 2, SIZE)):
        expected = graph(torch.tensor(x), torch.tensor(w))[0].numpy()
        at_plan = pieces_at(graph, torch.tensor(x))[0]
        assert highest(at_plan, np.r_[1, w, np.zeros(100)]) == pytest.approx(expected, abs=1e-12)
        values = np.r_[1, x][terms.variable] * np.r_[1, w][terms.parameter]
        assert highest(symbolic, values) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", CURVED)
def test_what_is_curved_at_any_plan_is_unknown(name):
    assert not pieces_at(graph_of(CURVED[name]), None)[0].known.any()


def test_each_entry_is_judged_alone():
    graph = graph_of(lambda x, w: torch.cat([x.sin() * w, w.exp()[:1], torch.where(x > 0, w, -w)]) - 1)
    assert pieces_at(graph, None)[0].known.tolist() == [True] * 4 + [False] + [True] * 4


def test_a_plan_at_which_the_model_is_not_finite_has_no_planes():
    graph = graph_of(lambda x, w: w / x)
    plan = torch.tensor([0.5, 0.0, -1.0, 1.0]).double()
    assert pieces_at(graph, plan)[0].known.tolist() == [True, False, True, True]


def test_a_long_sum_of_kinks_is_left_to_the_search():
    graph = graph_of(lambda x, w: torch.outer(w, MATRIX[0]).abs().sum())  # of 65,536 planes
    assert not pieces_at(graph, None)[0].known.any()


def test_the_error_bound_covers_a_cancellation():
    graph = graph_of(lambda x, w: (w * 0.1 + w * 1e9) - w * 1e9)
    pieces, vector = pieces_at(graph, torch.zeros(SIZE).double())
    error = abs(Fraction(pieces.rows.matrix[0, 1]) - Fraction(0.1))
    assert 1e-9 < error <= vector.errors[0] < 1e-4
