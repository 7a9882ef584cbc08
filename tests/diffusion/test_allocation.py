"""A swarm that cannot fit is refused before it is made, and one that is overdue stops between its chunks."""

import pytest
import torch

import torchrcc
from tests.diffusion.landscapes import Formulas, diffuser_of, run, swarm_at
from torchrcc import InputError
from torchrcc.diffusion import engine as engines
from torchrcc.diffusion import swarm as swarms
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import Interrupted
from torchrcc.problems.newsvendor import Newsvendor

CPU = torch.device("cpu")


@pytest.mark.parametrize("particles", [10**12, 10**30])
def test_too_many_particles_are_refused_by_name(particles):
    with pytest.raises(InputError, match=rf"particles is {particles:,}, which needs at least .* GB"):
        torchrcc.solve(Newsvendor(), particles=particles)


@pytest.mark.parametrize("ask", [Engine.swarm_size, Engine.particle_count])
def test_the_estimate_counts_the_coordinates(monkeypatch, ask):
    monkeypatch.setattr("torchrcc.diffusion.allocation.memory_of", lambda device: 1e9)
    engine = Engine(CPU, particles=10**6)
    assert ask(engine, 512, 2) == 10**6
    with pytest.raises(InputError, match=r"particles is 1,000,000, which needs at least 32\.1 GB"):
        ask(engine, 512, 1000)


def test_the_grace_runs_from_the_deadline_however_late_that_is_noticed(monkeypatch):
    now = [11.0]
    monkeypatch.setattr(engines.time, "monotonic", lambda: now[0])
    engine = Engine(CPU, should_stop=lambda: True, deadline=10.0, grace=2.0)
    with engine.finishing():
        assert not engine.overdue()
        now[0] = 12.0
        assert engine.overdue()


def test_a_stage_stops_between_its_chunks(monkeypatch):
    chunks = []
    diffuser = diffuser_of(Formulas(1, lambda x: x[0]), should_stop=lambda: bool(chunks))
    monkeypatch.setattr(swarms, "_CPU_CHUNK", 16)
    noise = diffuser.engine.noise
    monkeypatch.setattr(diffuser.engine, "noise", lambda *shape: chunks.append(shape) or noise(*shape))
    with pytest.raises(Interrupted):
        run(diffuser, swarm_at([0], 1000), 0.0, 1)
    assert len(chunks) == 1
