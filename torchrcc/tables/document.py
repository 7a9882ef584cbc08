"""Read JSON or YAML as dicts, lists, text and None.

Numbers and booleans stay text, so that the reader of each field decides what they mean: YAML's own rules
would read `010` as 8 and a product named `NO` as false.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from torchrcc.errors import InputError
from torchrcc.tables.names import quoted
from torchrcc.tables.text import MAX_TEXT_BYTES, FilePath, read_text

MAX_DEPTH = 32
MAX_MERGED_KEYS = 1000
MAX_YAML_ITEMS = 20_000  # in one list or mapping

_NULLS = ("", "~", "null", "Null", "NULL")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]')


def read_document(path: FilePath, max_bytes: int = MAX_TEXT_BYTES) -> Any:
    text = read_text(path, max_bytes)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return _from_json(path, text) if Path(path).suffix.lower() == ".json" else _from_yaml(path, text)


def described(value: Any) -> str:
    """A value for a message. A container is never printed: YAML aliases can make it vast."""
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, list | tuple):
        return "a list"
    return "empty" if value is None else "a mapping" if isinstance(value, Mapping) else quoted(str(value))


def _too_deep(path: FilePath) -> InputError:
    return InputError(f"{path} is nested more than {MAX_DEPTH} levels deep, which is the limit.")


def _mapping(where: FilePath, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"{where}: the key {quoted(key)} is given twice in one mapping; keep one.")
        mapping[key] = value
    return mapping


def _from_json(path: FilePath, text: str) -> Any:
    depth = 0
    for token in _JSON_TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > MAX_DEPTH:
            raise _too_deep(path)
    try:
        parsed = json.loads(
            text,
            object_pairs_hook=lambda pairs: _mapping(path, pairs),
            parse_float=str,
            parse_int=str,
            parse_constant=str,
        )
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20].strip()
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON near {quoted(near)} "
            f"({error.msg}). JSON has straight double quotes, decimal points, no comments and no last comma."
        ) from None
    return _booleans_as_text(parsed)


def _booleans_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _booleans_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_booleans_as_text(item) for item in value]
    return str(value).lower() if isinstance(value, bool) else value


def _from_yaml(path: FilePath, text: str) -> Any:
    # Events, not `yaml.load`: its recursion has no limit, and it lets a repeated key win silently.
    events = yaml.parse(text.replace("\u00a0", " "), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    try:
        documents = [
            _node(path, next(events), events, {}, 1)
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        hint = " Indent with spaces, not tabs." if "\t" in text else ""
        cause = getattr(error, "problem", None) or getattr(error, "reason", "")
        if "nesting depth" in str(cause):  # libyaml reads ahead, and can meet its own limit first
            raise _too_deep(path) from None
        raise InputError(f"{path}{place}: not valid YAML ({cause}).{hint}") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1:
        raise InputError(f"{path} holds {len(documents)} YAML documents; it must hold one.")
    return documents[0]


def _node(path: FilePath, event: Any, events: Iterator[Any], anchors: dict[str, Any], depth: int) -> Any:
    where = f"{path}, line {event.start_mark.line + 1}"
    if isinstance(event, yaml.AliasEvent):
        if event.anchor not in anchors:
            raise InputError(f"{where}: the alias *{event.anchor} has no finished anchor before it.")
        return anchors[event.anchor]
    value: Any
    if isinstance(event, yaml.ScalarEvent):
        value = None if not event.style and event.value in _NULLS else event.value
    elif depth > MAX_DEPTH:
        raise _too_deep(path)
    else:
        value = []
        while not isinstance(inner := next(events), yaml.CollectionEndEvent):
            value.append(_node(path, inner, events, anchors, depth + 1))
            if len(value) > MAX_YAML_ITEMS * (1 + isinstance(event, yaml.MappingStartEvent)):
                raise InputError(f"{where}: more than {MAX_YAML_ITEMS:,} entries follow, which is the limit.")
        if isinstance(event, yaml.MappingStartEvent):
            value = _merged_mapping(where, value[::2], value[1::2])
    if event.anchor:
        anchors[event.anchor] = value
    return value


def _merged_mapping(where: str, keys: list[Any], values: list[Any]) -> dict[str, Any]:
    for key in keys:
        if not isinstance(key, str):
            raise InputError(f"{where}: a key is {described(key)}; keys must be text.")
    mapping = _mapping(where, zip(keys, values, strict=True))
    inherited = mapping.pop("<<", [])
    parents = inherited if isinstance(inherited, list) else [inherited]
    if not all(isinstance(parent, dict) for parent in parents):
        raise InputError(f"{where}: << must be followed by a mapping, or a list of them.")
    if sum(map(len, parents)) > MAX_MERGED_KEYS:
        raise InputError(f"{where}: << merges more than {MAX_MERGED_KEYS} keys, which is the limit.")
    for parent in parents:
        mapping |= {key: value for key, value in parent.items() if key not in mapping}
    return mapping
