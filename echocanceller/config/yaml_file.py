"""Reads a YAML file as dotted keys with their lines, within limits far above any real config."""

import json
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from echocanceller.config.schema import SECTIONS, quote
from echocanceller.errors import InputError

_MAX_FILE_BYTES = 256 * 1024
_MAX_DEPTH = 20
# Keys and values, and their text. An alias counts as all that it stands for.
_MAX_SIZE = {"items": 10_000, "characters": 1_000_000}
# The parser quotes names in full, and a name can be as long as the file.
_MAX_QUOTED_CHARACTERS = 120
_MERGE_TAG = "tag:yaml.org,2002:merge"
# The likely cause of a syntax error, by the character at which the parser stopped.
_SYNTAX_HINTS = {
    "\t": "a tab; YAML takes only spaces for indenting and separating",
    "`": "a Markdown code fence; delete the lines that start with ```",
}


class YamlValue(NamedTuple):
    text: str
    """Left for the setting's own type to read: YAML 1.1 would take 1e-3 for text and 010 for 8."""
    line: int


def read_yaml(path: Path) -> dict[str, YamlValue]:
    """The file's values by dotted key. A section that holds settings is listed too, with no text."""
    try:
        return _parse(_read_text(path))
    except _LineError as error:
        line, problem = error.args
        raise InputError(f"{path}:{line}: {problem}") from None
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}:{_explain(error)}") from None
    except yaml.reader.ReaderError:
        raise InputError(f"{path}: holds a control character; is this a YAML text file?") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {_MAX_FILE_BYTES // 1024} KiB, the limit for a config")
    # YAML marks its encodings as JSON does. Settings are ASCII, so a legacy code page harms only comments.
    text = data.decode(json.detect_encoding(data), "replace")
    # PyYAML stumbles on no-break spaces, full-width forms, a joined file's byte-order mark and trailing tabs.
    text = unicodedata.normalize("NFKC", text)
    return "".join(line.lstrip("\ufeff").rstrip() + "\n" for line in text.splitlines())


class _LineError(Exception):
    """Takes a line's number, and what is wrong there."""


def _line(item: Any) -> int:
    return item.start_mark.line + 1


class _LimitedLoader(yaml.SafeLoader):
    """Stops at the first node that passes a limit."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._size: Counter[str] = Counter()
        self._node_sizes: dict[yaml.Node, Counter[str]] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        event, size_before = self.peek_event(), self._size.copy()
        if self._depth > _MAX_DEPTH:
            raise _LineError(_line(event), f"nested deeper than {_MAX_DEPTH} levels, the limit for a config")
        self._depth += 1
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not isinstance(event, yaml.AliasEvent):
            self._size.update(items=1, characters=len(getattr(event, "value", "")))
            self._node_sizes[node] = self._size - size_before
        elif node in self._node_sizes:
            self._size.update(self._node_sizes[node])
        else:
            raise _LineError(_line(event), f"the alias {quote(event.anchor)} contains itself")
        for unit, limit in _MAX_SIZE.items():
            if self._size[unit] > limit:
                raise _LineError(_line(event), f"expands to more than {limit} {unit}, the limit for a config")
        return node


def _parse(text: str) -> dict[str, YamlValue]:
    loader = _LimitedLoader(text)
    documents = []
    try:
        while loader.check_node():
            if (node := loader.get_node()) and not node.tag.endswith(":null"):
                documents.append(node)
    except (ValueError, OverflowError):
        # PyYAML hands the digits of an escape to chr(), and those of a %YAML line to int(), unchecked.
        raise _LineError(loader.line + 1, "not valid YAML: an escape or a version is out of range") from None
    if len(documents) > 1:
        raise _LineError(_line(documents[1]), "a second document; a config has one")
    if not documents:
        return {}
    if not isinstance(documents[0], yaml.MappingNode):
        expected = "expected settings as 'key: value', with a space after the colon"
        raise _LineError(_line(documents[0]), f"{expected}; found {quote(_text(documents[0]))}")
    return _flatten(documents[0], "")


def _flatten(section: yaml.MappingNode, prefix: str) -> dict[str, YamlValue]:
    """A section's own keys win over those that `<<: *alias` merges in, and an earlier alias over a later."""
    merged: dict[str, YamlValue] = {}
    own: dict[str, YamlValue] = {}
    for key_node, node in section.value:
        sources = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if key_node.tag == _MERGE_TAG and all(isinstance(source, yaml.MappingNode) for source in sources):
            for source in sources:
                merged = _flatten(source, prefix) | merged
            continue
        key, line = prefix + _text(key_node), _line(key_node)
        if key in SECTIONS and isinstance(node, yaml.MappingNode):
            found = {key: YamlValue("", line)} | _flatten(node, key + ".")
        else:
            found = {key: YamlValue(_text(node), line)}
        if twice := next((name for name in found if name in own), None):
            raise _LineError(
                found[twice].line, f"duplicate key {quote(twice)}, first on line {own[twice].line}"
            )
        own |= found
    return merged | own


def _text(node: Any) -> str:
    """A list or a mapping is no setting's value, so it is only quoted, as it was written."""
    if isinstance(node, yaml.ScalarNode):
        return node.value
    return node.start_mark.buffer[node.start_mark.pointer : node.end_mark.pointer]


def _explain(error: Any) -> str:
    """A syntax error's line and its likely cause."""
    mark, context = error.problem_mark, error.context_mark
    if hint := _SYNTAX_HINTS.get(mark.buffer[mark.pointer]):
        return f"{mark.line + 1}: {hint}"
    message = f"{mark.line + 1}: not valid YAML: {error.problem[:_MAX_QUOTED_CHARACTERS]}"
    if context and context.line != mark.line:
        message += f" ({error.context[:_MAX_QUOTED_CHARACTERS]} from line {context.line + 1})"
    return message + ". Check the indenting, the quotes and the space after each colon"
