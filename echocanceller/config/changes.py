"""Collects changes to the defaults, from YAML and from overrides, with every mistake and where it is."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from echocanceller.config.schema import EMPTY_WORDS, SECTIONS, SETTINGS, nearest_key, quote
from echocanceller.config.settings import Config, with_auto_tail
from echocanceller.errors import InputError

MAX_PROBLEMS_SHOWN = 10
MERGE_TAG = "tag:yaml.org,2002:merge"


class Changes:
    """A later change to a setting replaces an earlier one."""

    def __init__(self) -> None:
        self._values: dict[str, object] = {}
        self._source: dict[str, object] = {}
        """The changes since `end_source`."""
        self._problems: list[str] = []

    def add_mapping(self, values: Mapping[str, object], prefix: str = "") -> None:
        for name, value in values.items():
            key = f"{prefix}{name}"
            if key in SECTIONS and isinstance(value, Mapping):
                self.add_mapping(value, key + ".")
            else:
                self._add(key, value, "")

    def add_document(self, document: yaml.Node, path: Path) -> None:
        if isinstance(document, yaml.MappingNode):
            self._add_section(document, "", path, {})
        elif not _is_empty(document):
            self._problems.append(
                f"{path}:{document.start_mark.line + 1}: expected settings as 'key: value', with a space "
                f"after the colon; found {quote(_value(document))}"
            )

    def end_source(self) -> None:
        """Call between two sources of changes, such as a file and the overrides."""
        self._values |= with_auto_tail(self._source, prefix="filter.")
        self._source = {}

    def to_config(self) -> Config:
        self.end_source()
        if self._problems:
            shown, hidden = self._problems[:MAX_PROBLEMS_SHOWN], self._problems[MAX_PROBLEMS_SHOWN:]
            raise InputError("\n".join(shown + ([f"and {len(hidden)} more"] if hidden else [])))
        tree: dict[str, Any] = {}
        for key, value in self._values.items():
            *sections, name = key.split(".")
            branch = tree
            for section in sections:
                branch = branch.setdefault(section, {})
            branch[name] = value
        try:
            return Config.model_validate(tree)
        except ValidationError as error:
            # Each value is valid alone, so these are rules that join several.
            messages = (problem["msg"].removeprefix("Value error, ") for problem in error.errors())
            raise InputError("\n".join(messages)) from None

    def _add_section(self, node: yaml.MappingNode, prefix: str, path: Path, lines: dict[str, int]) -> None:
        for merged in _merged_sections(node):
            self._add_section(merged, prefix, path, {})
        for key_node, value_node in node.value:
            if key_node.tag == MERGE_TAG and _holds_sections(value_node):
                continue
            key, line = f"{prefix}{_value(key_node)}", key_node.start_mark.line + 1
            if key in lines:
                self._problems.append(
                    f"{path}:{line}: duplicate key {quote(key)}, first on line {lines[key]}"
                )
            elif key in SECTIONS and isinstance(value_node, yaml.MappingNode):
                self._add_section(value_node, key + ".", path, lines)
            elif not (key in SECTIONS and _is_empty(value_node)):
                self._add(key, _value(value_node), f"{path}:{line}: ")
            lines.setdefault(key, line)

    def _add(self, key: str, value: object, where: str) -> None:
        if key in SETTINGS:
            try:
                self._source[key] = SETTINGS[key].parse(value)
            except ValueError as error:
                self._problems.append(f"{where}{key}: {error}")
        elif key in SECTIONS:
            example = next(name for name in SETTINGS if name.startswith(key + "."))
            hint = ". Put a space after the colon" if re.match(r"\w+:\S", str(value)) else ""
            self._problems.append(
                f"{where}{key}: expected a section of settings, such as {example}; found {quote(value)}{hint}"
            )
        elif key.rpartition(".")[2].isdigit():
            # In {step: 0,5} YAML takes the 5 for a key.
            self._problems.append(
                f"{where}unknown key {quote(key)}. Write decimals with a point, not a comma"
            )
        else:
            # A suggestion takes milliseconds, so the mistakes that are only counted get none.
            is_shown = len(self._problems) < MAX_PROBLEMS_SHOWN
            hint = f". Did you mean {nearest_key(key)}?" if is_shown else ""
            self._problems.append(f"{where}unknown key {quote(key)}{hint}")


def _value(node: yaml.Node) -> object:
    """Scalars stay text, for the setting's own type to read: YAML would take 1e-3 for text and 010 for 8."""
    if isinstance(node, yaml.SequenceNode):
        return [_value(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        # A key that is itself a collection is left out: quoting it at each level would double its escapes.
        return {
            key.value if isinstance(key, yaml.ScalarNode) else "...": _value(value)
            for key, value in node.value
        }
    return node.value


def _is_empty(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.value.lower() in EMPTY_WORDS


def _items(node: yaml.Node) -> list[Any]:
    return node.value if isinstance(node, yaml.SequenceNode) else [node]


def _holds_sections(node: yaml.Node) -> bool:
    return all(isinstance(item, yaml.MappingNode) for item in _items(node))


def _merged_sections(node: yaml.MappingNode) -> Iterator[yaml.MappingNode]:
    """The sections that `<<: *alias` merges in, lowest precedence first."""
    for key_node, value_node in node.value:
        if key_node.tag == MERGE_TAG and _holds_sections(value_node):
            yield from reversed(_items(value_node))
