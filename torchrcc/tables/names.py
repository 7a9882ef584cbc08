"""Match names as people retype them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Collection

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(name: str) -> str:
    """A name without stray or invisible spaces."""
    return " ".join(unicodedata.normalize("NFC", name.translate(_INVISIBLE)).split())


def fold(name: str) -> str:
    """What two spellings of one name have in common."""
    return tidy(name).casefold()


def find(name: str, known: Collection[str]) -> str | None:
    """The known name that is meant: the same one, or else the only one that differs in case or spaces."""
    if (name := tidy(name)) in known:
        return name
    folded = fold(name)
    alike = [candidate for candidate in known if fold(candidate) == folded]
    return alike[0] if len(alike) == 1 else None


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that helps with a name that was not found."""
    by_fold = {fold(candidate): candidate for candidate in known}
    if close := difflib.get_close_matches(fold(name)[:200], by_fold, n=1, cutoff=0.7):
        return f"Did you mean {quoted(by_fold[close[0]])}?"
    return f"Choose from {listed(known)}." if known else "There are none to choose from."


def listed(names: Collection[str], most: int = 12) -> str:
    shown = ", ".join(map(quoted, list(names)[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def quoted(text: str) -> str:
    """A user's text, safe and short enough for a one-line message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")
