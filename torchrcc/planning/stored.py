"""The loop's state as a checkpoint holds it: tensors, Python's own numbers, strings, lists and dicts."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.subproblem.questions import Points, Question, WorstCase
from torchrcc.ambiguity.moments.tracked import Branch
from torchrcc.planning.model import Model

_MOST_HANDED_OVER = 64  # scenarios of each loss, the newest


def plain(item: Any) -> Any:
    """NumPy's arrays and numbers would not open without running pickled code."""
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return (tuple if isinstance(item, tuple) else list)(map(plain, item))
    if isinstance(item, np.ndarray):
        return torch.from_numpy(item.copy())
    return item.item() if isinstance(item, np.generic) else item


def _arrays(items: Any) -> list[Any]:
    return [item.numpy() if isinstance(item, Tensor) else item for item in items]


def cuts_from(state: Any) -> list[Cut]:
    return [Cut(*_arrays(cut)) for cut in state]


def model_state(model: Model) -> list[Any]:
    return [model.atoms, model.doubts, model.guessed, model.scales, list(model.branches.values())]


def restore_model(model: Model, state: list[Any]) -> None:
    model.atoms, model.doubts, model.guessed, model.scales, branches = _arrays(state)
    model.branches = {
        name: Branch(
            name, is_mean, Question(*_arrays(question)), WorstCase(Points(*_arrays(atoms)), *_arrays(rest))
        )
        for name, is_mean, question, (atoms, *rest) in branches
    }


def handed_over(state: dict[str, Any], none: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The best plan of a checkpoint of format 1 or 2, and its scenarios. Not all its cuts held everywhere."""
    scenarios = [
        cut["scenarios"].numpy() for own in state["cuts"].values() for cut in own["cuts"][-_MOST_HANDED_OVER:]
    ]
    return state["best"]["audit"]["plan"], np.unique(np.vstack([none, *scenarios]), axis=0)
