"""One run of the command: build the problem, solve or audit or check it, and write its files."""

from __future__ import annotations

import logging
import os
import signal
import sys
from collections.abc import Callable, Mapping
from contextlib import chdir, redirect_stdout, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchrcc.app.problem_config import build_problem
from torchrcc.app.progress import progress_display, say
from torchrcc.app.settings import Settings, unknown_setting
from torchrcc.errors import InputError
from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import TracedProblem, trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.report.backtest import backtest
from torchrcc.report.page import report_page
from torchrcc.report.past import Past, read_past
from torchrcc.results.checksums import shown_path
from torchrcc.results.context import Filing
from torchrcc.results.evidence import can_be_checked
from torchrcc.results.file import read_result, write_result
from torchrcc.results.formatting import visible
from torchrcc.results.result import Result, Status
from torchrcc.results.writing import cause, replacing
from torchrcc.running.checkpoint import remove_checkpoint
from torchrcc.running.filing import explained, file_run, in_terms_of
from torchrcc.running.given_plan import plan_by_name
from torchrcc.running.session import Session
from torchrcc.running.signals import catching_signals
from torchrcc.tables.plan import write_plan

log = logging.getLogger("torchrcc")

RESULT, PLAN, REPORT, CHECKPOINT = "result.json", "plan.csv", "report.html", "checkpoint.zip"
_INPUTS = ("audit", "check", "history", "x0")  # the settings that may name a file


class OutputError(Exception):
    """A run's files could not be written."""


def torchrun_rank() -> int | None:
    """This process's rank, if torchrun started several."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    return int(os.environ["RANK"]) if launched else None


class Job:
    """Made inside Hydra's job. In a sweep it prints nothing, since the sweep's table speaks for it.

    TensorBoard names a run after its folder, so a sweep's events go in one, `board_name`, of their own.
    """

    def __init__(self, config: DictConfig, in_sweep: bool = False, board_name: str = "") -> None:
        runtime = HydraConfig.get().runtime
        keys: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        for key in sorted(keys.keys() - asdict(Settings()).keys(), key=str):
            raise InputError(unknown_setting(str(key)))
        self.settings = Settings(**keys)
        self.in_sweep, self.board_name = in_sweep, board_name
        self.writes = not torchrun_rank()
        self.directory = Path(runtime.output_dir if self.writes else ".")
        self.started_in = runtime.cwd
        self.folders = [self.started_in]
        self.folders += [source.path for source in runtime.config_sources if source.provider == "user"]

    def run(self, cancelled: Callable[[], bool] | None = None) -> Result:
        settings = self.settings
        # Standard output is for the summary alone, whatever the user's own libraries print.
        with chdir(self.started_in), redirect_stdout(sys.stderr):
            self._check_settings()
            session = Session(
                settings.options(),
                log_dir=self.directory / self.board_name if settings.tensorboard else None,
                checkpoint=self._checkpoint(),
                checkpoint_every=settings.checkpoint_every,
                distributed=torchrun_rank() is not None,
                rank_timeout=settings.rank_timeout,
                cancelled=cancelled,
                labels=_flattened("problem", settings.problem),
            )
            problem = build_problem(settings.problem, self.folders)
            x0 = None if settings.x0 is None else plan_by_name(problem, settings.x0, "x0")
            traced = trace_problem(problem, x0=x0)
            past = read_past(problem, traced, settings.history)  # a bad table is refused before the long work
            given = {key: getattr(settings, key) for key in _INPUTS}
            arguments = {**session.labels, **given, "objective": settings.objective}
            filing = file_run(problem, session.options, given.values(), arguments)
            if self._shows_progress and session.checkpoint and Path(session.checkpoint).exists():
                say(f"Found the checkpoint {shown_path(Path(session.checkpoint))}.")
            with progress_display(self._shows_progress, problem) as session.listen:
                result = self._work(problem, traced, session, filing)
        if self.writes:
            # With the work done, a signal may as well wait for the files.
            with chdir(self.started_in), catching_signals(session.signals.add):
                self._deliver(problem, traced, result, past)
        if result.status is Status.STOPPED and signal.SIGTERM in session.signals and _under_submitit():
            # Returning would tell submitit that the job is done, when Slurm may be requeueing it.
            raise SystemExit(128 + signal.SIGTERM)
        return result

    @property
    def _shows_progress(self) -> bool:
        return self.settings.shows_progress() and self.writes and not self.in_sweep

    def _check_settings(self) -> None:
        settings = self.settings
        if settings.audit is not None and settings.check is not None:
            raise InputError("Give audit or check, not both.")
        if settings.objective is not None and settings.audit is None:
            raise InputError("objective is the value that a given plan should reach; add audit=plan.csv.")
        if settings.x0 is not None and (settings.audit is not None or settings.check is not None):
            raise InputError("x0 is where a solve starts; an audit or a check has no use for it.")
        for key in ("audit", "x0"):
            if not isinstance(plan := getattr(settings, key), str | dict | None):
                raise InputError(f"{key} is {plan!r}; give the plan's file, as in {key}=plan.csv.")
        outputs = [(self.directory / name).resolve() for name in (RESULT, PLAN, REPORT)]
        for key in _INPUTS:
            if not isinstance(path := getattr(settings, key), str):
                continue
            if not Path(path).expanduser().exists():
                raise InputError(f"{key} is {path!r}, but there is no such file.")
            # A solve from its own last plan is meant to replace it.
            if self.writes and key != "x0" and Path(path).expanduser().resolve() in outputs:
                raise InputError(
                    f"This run would overwrite {path}, which it reads. Set another hydra.run.dir."
                )

    def _checkpoint(self) -> Path | None:
        wanted = self.settings.checkpoint
        if not wanted or self.settings.audit is not None or self.settings.check is not None:
            return None
        if wanted is True:
            return self.directory / CHECKPOINT
        if self.in_sweep:
            raise InputError("Each job of a sweep keeps its own checkpoint; use checkpoint=true or false.")
        return Path(str(wanted)).expanduser()

    def _work(self, problem: Problem, traced: TracedProblem, session: Session, filing: Filing) -> Result:
        settings, session = self.settings, in_terms_of(session, problem, traced, filing)
        if settings.check is not None:
            checked = check_result(traced, read_result(settings.check), session.options)
            return explained(problem, traced, checked, filing)
        if settings.audit is not None:
            return session.audit(traced, plan_by_name(problem, settings.audit, "audit"), settings.objective)
        return session.solve(traced)

    def _deliver(self, problem: Problem, traced: TracedProblem, result: Result, past: Past | None) -> None:
        """Whatever fails, the summary is shown and every file that can be written is."""
        failures: list[Exception] = []
        tested = None
        try:
            tested = None if past is None else backtest(traced, result, past)
        except Exception as error:  # raised below, once the result is safe
            failures.append(error)
        extras = ({} if tested is None else {"backtest": tested.stored()}) | {"settings": self.settings}

        def write(name: str, writer: Callable[[Path], object]) -> None:
            try:
                with replacing(self.directory / name) as scratch:
                    writer(scratch)
            except OSError as error:
                failures.append(OutputError(f"Cannot write {self.directory / name}: {cause(error)}."))

        write(RESULT, lambda path: write_result(path, result, extras))
        write(PLAN, lambda path: write_plan(path, result.x if result.flows is None else result.flows))
        self._show(str(result))
        if tested is not None:
            self._show(f"\n{tested}")
        write(REPORT, lambda path: path.write_bytes(report_page(problem, traced, result, tested)))
        if failures:
            raise failures[0]
        if self.settings.checkpoint is True and self._checkpoint() and result.status is not Status.STOPPED:
            remove_checkpoint(self.directory / CHECKPOINT)
        self._show(f"\n{RESULT}, {PLAN} and {REPORT} are in {visible(shown_path(self.directory))}")
        if not self.in_sweep:
            self._suggest_next_step(result)

    def _suggest_next_step(self, result: Result) -> None:
        place, checkpoint = shown_path(self.directory), self._checkpoint()
        if result.status is Status.STOPPED and checkpoint and checkpoint.exists():
            where = f" with hydra.run.dir={place}" if self.settings.checkpoint is True else ""
            say(f"To resume, repeat the command{where}")
        elif self.settings.check is None and can_be_checked(result):
            say(f"To check the proof again, name the same problem and add check={Path(place, RESULT)}")

    def _show(self, text: str) -> None:
        log.info("\n%s", text.strip("\n"))
        if not self.in_sweep:
            with suppress(OSError):
                print(text, file=sys.stdout, flush=True)


def _under_submitit() -> bool:
    return os.environ.get("SUBMITIT_EXECUTOR") == "slurm"


def _flattened(prefix: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return {prefix: value}
    parts = [_flattened(f"{prefix}.{key}", item) for key, item in value.items() if key != "_target_"]
    return {key: item for part in parts for key, item in part.items()}
