"""Values as people type them, on the command line and in their own YAML files."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import OverrideParseException

from torchrcc.errors import InputError
from torchrcc.tables.document import read_document
from torchrcc.tables.numbers import is_number, parse_number, plain
from torchrcc.tables.text import MEGABYTE, read_text

GROUPS = ("problem", "schedule", "device")
MAX_CONFIG_BYTES = MEGABYTE
MAX_CONFIG_VALUES = 100_000

_WHOLE = re.compile(r"[+-]?[0-9][0-9 ']*([eE]\+?[0-9]{1,2})?")
_INFINITE = re.compile(r"([+-]?)\.?inf(inity)?", re.IGNORECASE)
_QUOTED_OR_WORD = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|\$\{[^}]*\}|[^,\[\]{}():'"]+""")
_STRUCTURED = re.compile(
    r"""[\[{'"]|\$\{|(range|choice|glob|interval|sort|shuffle|tag|int|float|str|bool)\("""
)
_PLAIN_TAG = "!plain"


def typed_number(text: str, label: str) -> int | float | None:
    """The number that unquoted text spells (`5%`, `0,05`, `-.5`, `1e3`, `inf`), or None if it spells none."""
    text = plain(text).strip()
    if infinite := _INFINITE.fullmatch(text):
        return float(f"{infinite[1]}inf")
    text = re.sub(r"(?<=[0-9])_(?=[0-9])", "", text)
    if not is_number(text):
        return None
    value = parse_number(text, label)
    if text.lstrip("+-").isdigit():
        return int(text)
    return int(value) if _WHOLE.fullmatch(text) and abs(value) < 2**53 else value


def typed_override(override: str, sweep: bool) -> str:
    """One `key=value` argument, rewritten so that Hydra reads what the user meant."""
    key, equals, value = override.partition("=")
    if not equals or not key.strip():
        if key.startswith("~"):
            return override
        hint = {"audit": "audit=plan.csv", "check": "check=result.json"}.get(key, "problem.delta=0.1")
        raise InputError(f"{override!r} is not of the form key=value, such as {hint}; put no space around =.")
    if "," in value and not _STRUCTURED.match(value):
        _check_commas(key, value, sweep)
    if key in GROUPS or key.startswith("hydra/"):
        value = re.sub(
            r"(?i)(?<![^,])(null|true|false|[-+.0-9]+|\{.*)(?![^,])", r"'\1'", value
        )  # always a name
    elif not key.lstrip("+~").startswith("hydra"):
        value = _with_plain_numbers(key, value)
    if not _parses(f"{key}={value}") and not _STRUCTURED.match(value):
        # A path with brackets or accents, which Hydra's grammar wants in quotes.
        value = ",".join("'" + re.sub(r"(\\*)('|\Z)", _escaped, part) + "'" for part in value.split(","))
    if not _parses(f"{key}={value}"):
        raise InputError(f"Cannot read {override!r}: check its spaces, brackets, commas and quotes.")
    return f"{key}={value}"


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except OverrideParseException:
        return False
    return True


def _escaped(match: re.Match[str]) -> str:
    return match[1] * 2 + ("\\'" if match[2] else "")


def _check_commas(key: str, value: str, sweep: bool) -> None:
    if sweep and not re.search(r"[0-9],0[0-9]", value):
        return
    if value.count(",") == 1 and is_number(value):
        remedy = f"For one number write {value.replace(',', '.')}, with no thousands separator"
    else:
        remedy = "Write numbers with a decimal point, and text that holds a comma in 'single quotes'"
    raise InputError(f"{key}={value}: a comma separates the values of a sweep (-m). {remedy}.")


def _with_plain_numbers(key: str, value: str) -> str:
    def rewritten(word: re.Match[str]) -> str:
        number = typed_number(word[0], key)
        return word[0] if number is None else repr(number)

    return re.sub(_QUOTED_OR_WORD if _STRUCTURED.match(value) else "[^,]+", rewritten, value)


class _Loader(yaml.SafeLoader):
    """Leaves every unquoted value that is not null, a boolean or `<<` to `_plain_value`."""

    path: Path

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        unquoted = kind is yaml.ScalarNode and implicit[0]
        return _PLAIN_TAG if unquoted and not tag.endswith((":null", ":bool", ":merge")) else tag

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        for key, value in node.value:
            if node.flow_style and value.value == "" and str(key.value).rstrip("%").isdigit():
                raise InputError(
                    f"{self.path}, line {key.start_mark.line + 1}: between braces a comma ends a value, "
                    f"so {key.value!r} stands alone. Use a decimal point."
                )
        return super().construct_mapping(node, deep)


def _plain_value(loader: _Loader, node: Any) -> Any:
    number = typed_number(node.value, f"{loader.path}, line {node.start_mark.line + 1}: a value")
    return node.value if number is None else number


_Loader.add_constructor(_PLAIN_TAG, _plain_value)


def read_config(path: Path) -> tuple[str, dict[str, Any]]:
    """A config file's text and content."""
    text = read_text(path, MAX_CONFIG_BYTES).replace("\u00a0", " ")  # as copied from a web page
    if not re.search(r"(?m)^\s*[^#\s]", text):
        return text, {}
    # This reading checks the syntax, the depth and that no key is repeated.
    document = read_document(path, MAX_CONFIG_BYTES)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`.")
    _check_size(path, document)
    loader = _Loader(text)
    loader.path = path
    try:
        return text, loader.get_single_data()
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None


def _check_size(path: Path, document: Any) -> None:
    """Count with aliases written out, as Hydra will hold them."""
    waiting, count = [document], 0
    while waiting:
        item = waiting.pop()
        inner = list(item.values()) if isinstance(item, dict) else item if isinstance(item, list) else []
        waiting += inner
        count += len(inner)
        if count > MAX_CONFIG_VALUES:
            raise InputError(f"{path} holds more than {MAX_CONFIG_VALUES:,} values, which is the limit.")
