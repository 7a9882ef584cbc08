"""Particles are independent, whatever their number, their chunks and their neighbours' values."""

import pytest
import torch
from torch.testing import assert_close

from tests.diffusion.landscapes import Formulas, diffuser_of, doubles, run, sphere, swarm_at
from torchrcc.diffusion import swarm as swarms
from torchrcc.diffusion.engine import Interrupted
from torchrcc.diffusion.swarm import Swarm

both_ways = pytest.mark.parametrize("compile", [False, True])


def scattered(count):
    return torch.rand(2, count, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 0.2


@both_ways
def test_a_particle_where_the_model_is_nan_harms_no_other(compile):
    def ends(position):
        diffuser = diffuser_of(Formulas(2, lambda x: x[1] - x[0].sqrt(), [sphere]), compile=compile)
        return run(diffuser, Swarm.born_at(position, 0.3), 0.1, 10)

    spoilt, lost = scattered(40), torch.arange(40) % 5 == 0
    spoilt[0, lost] = doubles(-5, torch.nan).repeat(4)
    healthy, mixed = ends(scattered(40)), ends(spoilt)
    assert_close([part[..., ~lost] for part in mixed], [part[..., ~lost] for part in healthy], rtol=0, atol=0)
    assert healthy.value.isfinite().all()
    assert (mixed.value[lost] == torch.inf).all()


@both_ways
def test_a_particle_never_steps_to_where_the_model_is_nan(compile):
    diffuser = diffuser_of(Formulas(1, lambda x: x[0].sqrt()), compile=compile)
    swarm = run(diffuser, swarm_at([0.5], 100), 1.0, 30)
    assert (swarm.position >= 0).all()
    assert swarm.value.min() < 0.1


@both_ways
def test_in_chunks_each_particle_keeps_its_own_data(compile, monkeypatch):
    landscape = Formulas(2, lambda x, shift, aim: ((x - aim - shift[:, None]) ** 2).sum(0))
    shift, aims = doubles(1, -2), scattered(101)
    diffuser = diffuser_of(landscape, compile=compile)
    monkeypatch.setattr(swarms, "_CPU_CHUNK", 80)
    sizes, noise = set(), diffuser.engine.noise
    monkeypatch.setattr(diffuser.engine, "noise", lambda *shape: sizes.add(shape[-1]) or noise(*shape))
    swarm = run(diffuser, swarm_at([0, 0], 101), 0.0, 25, shared=[shift], own=[aims])
    assert_close(swarm.position, aims + shift[:, None])
    assert sizes == {26, 23}
    assert diffuser.engine.steps_taken["test"] == 25


@pytest.mark.parametrize("cost", [1, 130, 5000, 10**5])
def test_a_chunk_is_bounded_whatever_the_number_of_particles(cost):
    for count in (16, 1000, 10**7):
        assert 1 <= swarms._chunk_size(torch.device("cpu"), count, cost) <= min(count, 2**22 // cost)


@both_ways
def test_a_seed_repeats_and_leaves_the_global_stream_alone(compile):
    def ends(seed):
        diffuser = diffuser_of(Formulas(2, lambda x: x[0], [sphere]), compile=compile, seed=seed)
        return run(diffuser, swarm_at([1, 0], 16), 1.0, 3).position

    state = torch.get_rng_state()
    assert torch.equal(ends(1), ends(1))
    assert not torch.equal(ends(1), ends(2))
    assert torch.equal(torch.get_rng_state(), state)


def test_a_stage_does_not_start_once_the_run_must_stop():
    diffuser = diffuser_of(Formulas(1, lambda x: x[0]), should_stop=lambda: True)
    with pytest.raises(Interrupted):
        run(diffuser, swarm_at([0], 16), 0.0, 1)
    with diffuser.engine.finishing():
        assert (run(diffuser, swarm_at([0], 16), 0.0, 1).position < 0).all()
