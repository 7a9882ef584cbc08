"""What a result keeps of its problem and its run, so that it can be read and filed without them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import short, visible
from torchrcc.results.grounds import Grounds


@dataclass(frozen=True)
class Context:
    quantity: str = OBJECTIVE  # what to call the objective, such as "profit"
    units: dict[str, str] = field(default_factory=dict)  # of the objective, arcs, parameters and limits
    # The parameters that bear on a risk, where only some do.
    parameters: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # The values at which the sensitivities were taken.
    deltas: dict[str, float] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    grounds: Grounds = Grounds()
    route: str = ""  # how the plan and its worst cases were found, in a sentence or two

    def by_route(self, sentence: str) -> Context:
        """Returns the context with one more sentence on the route."""
        return replace(self, route=f"{self.route} {sentence}".strip())

    def subject(self, risk: str) -> str:
        """What a risk is about, in a sentence."""
        return f"the {visible(self.quantity)}" if risk == OBJECTIVE else f'"{visible(risk)}"'

    def amount(self, name: str, figure: str) -> str:
        """A figure, with the unit of the item `name`."""
        return f"{figure} {short(self.units[name])}" if name in self.units else figure

    def heading(self, name: str, title: str | None = None) -> str:
        """A title, by default the name, with the unit of the item `name`."""
        title = name if title is None else title
        return f"{title} ({short(self.units[name])})" if name in self.units else title


@dataclass(frozen=True)
class Filing:
    """What it takes to repeat a run."""

    date: str  # the day alone, so that a repeated run writes the same file
    version: str  # of torchrcc
    seed: int
    files: dict[str, str]  # the SHA-256 of each input file, by its path
    settings: dict[str, str]  # the problem's arguments, where known, and the settings that were changed
