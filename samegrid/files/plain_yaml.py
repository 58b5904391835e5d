"""YAML as plain data: every scalar stays text until the schema says what it is.

That keeps the tickers ``NO`` and ``0700`` as written, and no tag or ``${...}`` is acted on.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import yaml

from samegrid.errors import InputError

MAX_DEPTH = 12
MAX_ENTRIES = 1_000_000
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_document(text: str, source: str) -> Any:
    """Nested dicts, lists and strings. A duplicate key is an error."""
    try:
        events = _limited(yaml.parse(_as_typed(text), Loader=_Loader))
        documents = [
            _node(next(events), events, {}, 0)
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = f", line {mark.line + 1}" if mark else ""
        hint = " Indent with spaces, not tabs." if re.search(r"(?m)^ *\t", text) else ""
        raise InputError(f"{source}{line} is not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{source} holds control characters: it is not a YAML file.") from None
    except InputError as error:
        raise InputError(f"{source}, {error}") from None
    documents = [document for document in documents if document != ""]
    if len(documents) > 1:
        raise InputError(f"{source} holds several YAML documents. Keep one.")
    return documents[0] if documents else ""


def _as_typed(text: str) -> str:
    """Undo what copying from a page adds: code fences, odd spaces and split accents."""
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", unicodedata.normalize("NFC", text))
    return re.sub("[\u00a0\u2007\u202f]", " ", text).replace("\u200b", "")


def _limited(events: Iterator[Any]) -> Iterator[Any]:
    for count, event in enumerate(events):
        if count > MAX_ENTRIES:
            line = event.start_mark.line + 1
            raise InputError(f"line {line}: past the limit of {MAX_ENTRIES:,} entries.")
        yield event


def _node(event: Any, events: Iterator[Any], anchors: dict[str, Any], depth: int) -> Any:
    line = f"line {event.start_mark.line + 1}"
    if depth > MAX_DEPTH:
        raise InputError(f"{line}: nested deeper than the limit of {MAX_DEPTH} levels.")
    if isinstance(event, yaml.AliasEvent):
        if event.anchor not in anchors:
            raise InputError(f"{line}: *{event.anchor} has no anchor. Quote it if it is a name.")
        return anchors[event.anchor]
    value: Any
    if isinstance(event, yaml.ScalarEvent):
        value = event.value
    elif isinstance(event, yaml.SequenceStartEvent):
        value = []
        while not isinstance(item := next(events), yaml.SequenceEndEvent):
            value.append(_node(item, events, anchors, depth + 1))
    else:
        value = _mapping(events, anchors, depth + 1)
    if event.anchor:
        anchors[event.anchor] = value
    return value


def _mapping(events: Iterator[Any], anchors: dict[str, Any], depth: int) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    while not isinstance(event := next(events), yaml.MappingEndEvent):
        line = f"line {event.start_mark.line + 1}"
        key = _node(event, events, anchors, depth)
        if not isinstance(key, str):
            raise InputError(f"{line}: a key must be a name, not a list or a mapping.")
        key = key.strip()
        if key in mapping:
            raise InputError(f"{line}: the key {key!r} appears twice. Keep one.")
        mapping[key] = _node(next(events), events, anchors, depth)
    if isinstance(mapping.get("<<"), dict):
        return mapping.pop("<<") | mapping
    return mapping
