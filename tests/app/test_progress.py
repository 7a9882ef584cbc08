"""What Python shows while it works. test_notebook.py has the same in a notebook."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.app.results import tensor
from tests.app.shop import Shop
from torchrcc import InputError, NetworkProblem, solve
from torchrcc.results.result import BestPlan, Round
from torchrcc.running.progress import Standing, showing_progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_is_shown_the_rounds_and_the_best_plan(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    solve(Shop(), prove=False)
    assert sys.stderr is screen
    # Cantelli's inequality gives an order of 78.2055, and five times that in profit.
    assert all(words in screen.getvalue() for words in ("Round 1", "which guarantees 391.0", "order  78.2"))


def shows(progress, distributed=False):
    with showing_progress(progress, None, distributed) as listen:
        return listen is not None


def test_auto_is_silent_where_nobody_watches(monkeypatch):
    assert not shows("auto")
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("RANK", "1")
    assert shows("auto") and not shows(False) and not shows(True, distributed=True)
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(shows, "auto").result()
    with pytest.raises(InputError, match="progress is 'yes'"):
        shows("yes")


def test_true_writes_plain_lines_to_a_file(capsys):
    with showing_progress(True, None, False) as listen:
        listen(Round(1, 500.0, 400.0, {}))
    assert capsys.readouterr() == (
        "",
        "Round 1: the optimistic value is 500; the best plan so far guarantees 400\n",
    )


def test_a_networks_best_plan_is_shown_by_arc():
    standing = Standing(NetworkProblem("haverly1"))
    standing.listen(BestPlan({"share": tensor([0, 1]), "flow": tensor([0, 100, 0, 100])}, 400.0, {}))
    assert "  c2 -> o1  100" in standing.best
