"""A loss that is NaN counts as the worst failure."""

import numpy as np
import pytest
import torch

from torchrcc.ambiguity.undefined import as_finite, as_worst, stand_in


def test_only_nan_is_changed_and_only_in_the_copy():
    values = np.array([np.nan, np.inf, -np.inf, 2.0])
    assert as_worst(values).tolist() == [np.inf, np.inf, -np.inf, 2.0]
    assert np.isnan(values[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_stand_in_bears_a_steps_arithmetic(dtype):
    values, far = as_finite(torch.tensor([np.nan, np.inf, -np.inf, 2.0], dtype=dtype)), stand_in(dtype)
    assert values.tolist() == [far, far, -far, 2.0]
    assert values.square().isfinite().all() and (values + 1 - values == 1).all()
