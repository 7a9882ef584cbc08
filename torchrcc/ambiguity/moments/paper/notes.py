"""What the paper's rules have to say of its Assumption 2.1."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from torchrcc.results.formatting import loss_in_words

_REMEDIES = {
    "one_atom": "The one-atom loop cannot see such a failure.",
    "all_atoms": "Each of those scenarios was then made to hold, which may cost more than is needed.",
    "indicator": "Indicator cuts were added from then on.",
}


def assumption_notes(method: str, failures: Mapping[str, int]) -> Iterator[str]:
    """`failures` gives, for each loss, the first round in which the assumption was seen to fail."""
    for name, index in failures.items():
        yield (
            f"Assumption 2.1 fails for {loss_in_words(name)} in round {index}: several failing scenarios "
            f"together can carry a probability of δ where no single one can. {_REMEDIES[method]}"
        )


def sample_note(count: int) -> str:
    return (
        f"The plan is held to every scenario of the first sample ({count} distinct), however unlikely, "
        "which may cost more than is needed."
    )


def unsettled_note(name: str) -> str:
    return (
        f"The search for a single failing scenario of {loss_in_words(name)} did not settle, so whether "
        "Assumption 2.1 holds is unknown."
    )
