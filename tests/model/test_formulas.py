"""A checkpoint knows its problem by its graphs' text, so a model must go on recording to the same text."""

import hashlib

import pytest
import torch
from torch import linalg, nn

from torchrcc.model.recording import record

SINGLE = torch.tensor([[2.0, 0.5, 0], [0.5, 3, 1], [0, 1, 4]])


def written(v):
    result = torch.zeros(3)
    result[0] = v[1]
    result[1:] += linalg.solve(SINGLE + v.diag(), v)[:2]
    return result


MODELS = {
    "solve": lambda v: linalg.solve(SINGLE * v, torch.stack([v, -v], 1)).reshape(-1),
    "cholesky": lambda v: torch.cholesky_solve(v[:, None], linalg.cholesky(SINGLE + v.diag())).T.reshape(-1),
    "inv and det": lambda v: linalg.inv(SINGLE * v).reshape(-1) * linalg.det(SINGLE + v),
    "writes": written,
    "a layer in single precision": lambda v: nn.functional.linear(v.float(), SINGLE, SINGLE[0]).tanh(),
    "conversions": lambda v: SINGLE.double() @ v.to(SINGLE.dtype) + SINGLE[0].type_as(v) * (v > 0.5) * 0.1,
}
# Written by version 0.1.0.
DIGESTS = {
    "solve": "235439e9294470bc",
    "cholesky": "c403819a48b04406",
    "inv and det": "45ca4d9ee1453de5",
    "writes": "94af0aee844fff84",
    "a layer in single precision": "07088056a08031b0",
    "conversions": "09dbf7a35d8f1b11",
}


def digest(name):
    box = torch.zeros(3, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
    return hashlib.sha256(record(name, lambda v: [MODELS[name](v)], box).source()[0].encode()).hexdigest()[
        :16
    ]


@pytest.mark.parametrize("name", MODELS)
def test_the_text_is_that_of_the_first_release(name):
    assert digest(name) == DIGESTS[name]
