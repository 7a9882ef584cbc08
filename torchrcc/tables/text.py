"""Read a file as text, however it was saved."""

from __future__ import annotations

import codecs
import os
import re
import warnings

from torchrcc.errors import InputError

FilePath = str | os.PathLike[str]

MEGABYTE = 10**6
MAX_TEXT_BYTES = 10 * MEGABYTE

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")


def read_text(path: FilePath, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or cp1252 file, with no byte-order mark and plain line ends."""
    text, notes = decode(path, read_bytes(path, max_bytes))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return text


def read_bytes(path: FilePath, max_bytes: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {type(path).__name__}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            # A pipe has no size, so the read is capped as well.
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            content = b"" if too_large else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if too_large or len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // MEGABYTE} MB for such a file.")
    return content


def decode(path: FilePath, content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a remark if its encoding had to be guessed."""
    notes = []
    encoding = encoding or _evident_encoding(content)
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise
            text, part = _legacy_text(content)
            line = content.count(b"\n", 0, error.start) + 1
            notes.append(
                f"{path}, line {line}: {part} is not UTF-8, so it was read as Windows-1252. "
                "If names look wrong, save it as UTF-8."
            )
    except UnicodeError:
        raise InputError(
            f"{path} is not text in {encoding or 'a known encoding'}; save it as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{path}: there is no encoding named {encoding!r}.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), notes


def _legacy_text(content: bytes) -> tuple[str, str]:
    """The text, and how much of it is in Windows-1252: one pasted character must not garble the rest."""
    valid = content.decode("utf-8", "ignore")
    wide = len(valid) - len(valid.encode("ascii", "ignore"))
    if wide < len(content) - len(valid.encode()):
        return content.decode("cp1252"), "the file"
    mixed = content.decode("utf-8", "surrogateescape")
    text = _ESCAPED_BYTES.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252"), mixed)
    return text, "a character"


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > min(len(content), 4096) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
