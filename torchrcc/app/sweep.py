"""Run a sweep through Hydra's launchers, so that no job's failure costs another its result."""

from __future__ import annotations

import json
import logging
import os
import shutil
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import filter_overrides
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from torchrcc.app.failures import EXIT_CODES, FAILED, explained, plain_warnings
from torchrcc.app.job import Job
from torchrcc.app.progress import say
from torchrcc.app.sweep_table import Row, board_names, report_sweep
from torchrcc.errors import InputError
from torchrcc.results.formatting import number
from torchrcc.results.result import Status
from torchrcc.results.writing import write_whole
from torchrcc.running.signals import catching_signals, take_preemption_once

log = logging.getLogger("torchrcc")


@dataclass
class Task:
    """What each worker runs. Jobs report through files in `post`, which outlast a launcher that dies."""

    post: Path
    threads: int | None = None
    board_names: list[str] = field(default_factory=list)  # by job
    _polled_at: float = 0.0

    def __call__(self, config: DictConfig) -> None:
        take_preemption_once()
        if (self.post / "stop").exists():
            return
        job = HydraConfig.get().job.num
        self._share_cores()
        row = Row(directory=HydraConfig.get().runtime.output_dir)
        try:
            with plain_warnings():
                result = Job(config, in_sweep=True, board_name=self.board_names[job]).run(self._cancelled)
            row.record(result, EXIT_CODES[result.status])
            say(f"Job {job}: {result.status}, {number(result.objective, 7)}")
        except Exception as error:
            if (explanation := explained(error)) is None:
                log.exception("The job failed.")
            row.code, row.error = explanation or (FAILED, f"{error!r}; the job's log has the traceback.")
            row.status = "failed"
            say(f"Job {job} failed: {row.error}", logging.ERROR)
        with suppress(OSError):
            write_whole(self.post / f"{job}.json", json.dumps(asdict(row)).encode())

    def row(self, job: int) -> Row | None:
        file = self.post / f"{job}.json"
        return Row(**json.loads(file.read_text())) if file.exists() else None

    def stop(self, _signal: int) -> None:
        with suppress(OSError):
            (self.post / "stop").touch()

    def _cancelled(self) -> bool:
        if time.monotonic() - self._polled_at < 1:  # spare a shared file system
            return False
        self._polled_at = time.monotonic()
        return (self.post / "stop").exists()

    def _share_cores(self) -> None:
        if threads := self.threads or int(os.environ.get("SLURM_CPUS_PER_TASK", 0)):
            torch.set_num_threads(min(threads, torch.get_num_threads()))
            os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", str(threads))


class Supervisor:
    """Stands between Hydra's sweeper and its launcher, and sees each batch of jobs through."""

    def __init__(self, sweeper: Any, task: Task, config: DictConfig) -> None:
        self.sweeper, self.launcher, self.task = sweeper, sweeper.launcher, task
        self.settings, self.kind = config.hydra.launcher, type(self.launcher).__name__
        self.jobs: list[Sequence[str]] = []

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        self.jobs += [filter_overrides(overrides) for overrides in batch]
        # One batch alone may not show which keys vary.
        self.task.board_names = board_names([job for each in self.sweeper.overrides for job in each])
        self.task.threads = self._threads(len(batch))
        try:
            self.launcher.launch(batch, initial_job_idx)
        except Exception as error:
            if isinstance(error, InputError | OSError):
                raise
            say(f"Warning: the launcher lost a job: {str(error).strip()[:300]}", logging.WARNING)
            if self.kind == "JoblibLauncher":
                self._launch_singly(batch, initial_job_idx)
            elif self.kind in ("SlurmLauncher", "LocalLauncher"):
                self._wait_for_submitted()
        return []

    def _threads(self, jobs: int) -> int | None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if self.kind == "JoblibLauncher":
            workers = self.settings.n_jobs if self.settings.n_jobs > 0 else cores + 1 + self.settings.n_jobs
            return max(cores // max(min(workers, jobs), 1), 1)
        return max(cores // jobs, 1) if self.kind == "LocalLauncher" else None

    def _launch_singly(self, batch: Sequence[Sequence[str]], first: int) -> None:
        """When one worker dies, joblib ends them all. The others resume from their checkpoints."""
        for job, overrides in enumerate(batch, first):
            if self.task.row(job) is None and not (self.task.post / "stop").exists():
                with suppress(Exception):
                    self.launcher.launch([overrides], job)

    def _wait_for_submitted(self) -> None:
        """submitit's launcher gives up at the first lost job, while later ones still run."""
        import submitit

        pattern = self.settings.submitit_folder
        kind = submitit.SlurmJob if self.kind == "SlurmLauncher" else submitit.LocalJob
        for file in Path(pattern.split("%")[0]).glob("*/*_submitted.pkl"):
            kind(pattern, file.name.removesuffix("_submitted.pkl")).wait()


def run_sweep(hydra: Hydra, name: str, overrides: list[str]) -> int:
    config = hydra.compose_config(name, overrides, RunMode.MULTIRUN, with_log_configuration=True)
    # Workers lack the resolver that names the directory, so they get the name itself.
    directory = Path(config.hydra.sweep.dir).absolute()
    config.hydra.sweep.dir = str(directory)
    config.hydra.overrides.hydra.append(f"hydra.sweep.dir={json.dumps(str(directory), ensure_ascii=False)}")
    task = Task(directory / ".jobs")
    callbacks = Callbacks(config)
    callbacks.on_multirun_start(config=config, config_name=name)
    context = HydraContext(config_loader=hydra.config_loader, callbacks=callbacks)
    sweeper: Any = Plugins.instance().instantiate_sweeper(
        config=config, hydra_context=context, task_function=task
    )
    if not hasattr(sweeper, "launcher"):
        raise InputError("torchrcc sweeps with Hydra's basic sweeper; leave hydra/sweeper as it is.")
    supervisor = sweeper.launcher = Supervisor(sweeper, task, config)
    shutil.rmtree(task.post, ignore_errors=True)
    task.post.mkdir(parents=True)
    # Jobs on a cluster outlive the terminal that submitted them.
    with nullcontext() if supervisor.kind == "SlurmLauncher" else catching_signals(task.stop):
        sweeper.sweep(list(config.hydra.overrides.task))
    callbacks.on_multirun_end(config=config, config_name=name)
    if (task.post / "stop").exists():
        absent = Row(status="not finished", code=EXIT_CODES[Status.STOPPED])
    else:
        absent = Row(status="lost", code=FAILED, error="its process ended without a result.")
    rows = [task.row(job) or absent for job in range(len(supervisor.jobs))]
    report_sweep(directory, supervisor.jobs, rows)
    errors = [row.code for row in rows if row.error]
    return min(errors) if errors else max((row.code for row in rows), default=0)
