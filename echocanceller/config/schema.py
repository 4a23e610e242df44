"""The settings as a flat table of dotted keys, and the reading of keys and values as people type them."""

import difflib
import functools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from echocanceller.config.settings import Config, with_auto_tail
from echocanceller.errors import InputError

_EMPTY_WORDS = ("", "~", "null", "none")
_BOUND_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MAX_MISTAKES_SHOWN = 10

Values = dict[str, object]
"""Typed values by dotted key."""


@dataclass(frozen=True)
class Setting:
    key: str
    field: FieldInfo

    @property
    def optional(self) -> bool:
        return NoneType in get_args(self.field.annotation)

    @property
    def kind(self) -> Any:
        """The type, without the None of an optional setting."""
        annotation = self.field.annotation
        return get_args(annotation)[0] if get_origin(annotation) in (Union, UnionType) else annotation

    @property
    def choices(self) -> tuple[Any, ...]:
        return get_args(self.kind) if get_origin(self.kind) is Literal else ()

    @property
    def expected(self) -> str:
        """What the setting takes, in words."""
        if self.choices:
            words = "one of " + ", ".join(map(str, self.choices))
        elif self.kind is bool:
            words = "true or false"
        elif self.kind in (int, float):
            words = f"{'a whole number' if self.kind is int else 'a number'} {self._range()}".strip()
        else:
            words = "text"
        return words + (", or empty" if self.optional else "")

    def parse(self, value: object) -> object:
        """The typed value. Raises a ValueError that says what was expected and what was found."""
        try:
            return self._validator.validate_python(self._respelled(value))
        except (ValueError, OverflowError):
            found = "nothing" if value is None or value == "" else quote(value)
            raise ValueError(f"expected {self.expected}; found {found}{self._hint(value)}") from None

    @functools.cached_property
    def _validator(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.field.rebuild_annotation(), config=ConfigDict(allow_inf_nan=False))

    def _respelled(self, value: object) -> object:
        """Accepts what pydantic would not: `none`, `Fast_Hinf`, or 1e1 for a whole number."""
        is_numeric = self.kind in (int, float)
        if is_numeric and isinstance(value, bool):  # pydantic would take True for 1.
            raise ValueError
        if not isinstance(value, str):
            return value
        word = value.strip().lower()
        for choice in self.choices:
            if _folded(word) == _folded(str(choice)):
                return choice
        if word in _EMPTY_WORDS:
            return None
        return float(word.replace("\N{MINUS SIGN}", "-")) if is_numeric else value.strip()

    def _range(self) -> str:
        bounds = {
            name: f"{getattr(limit, name):.10g}"
            for name in _BOUND_WORDS
            for limit in self.field.metadata
            if hasattr(limit, name)
        }
        if bounds.keys() == {"ge", "le"}:
            return f"from {bounds['ge']} to {bounds['le']}"
        return " and ".join(f"{_BOUND_WORDS[name]} {bound}" for name, bound in bounds.items())

    def _hint(self, value: object) -> str:
        if not isinstance(value, str):
            return ""
        if self.kind in (int, float) and re.fullmatch(r"[-+]?[\d.]*,[\d,.]+([eE][-+]?\d+)?", value.strip()):
            return ". Write decimals with a point, not a comma, and thousands with no separator"
        if self.kind in (int, float) and re.fullmatch(r"[-+]?[\d.]+\s*[A-Za-z%]+", value.strip()):
            return ". Write the number without a unit"
        nearest = difflib.get_close_matches(_folded(value[:80]), list(map(str, self.choices)), n=1)
        return f". Did you mean {nearest[0]}?" if nearest else ""


def quote(value: object) -> str:
    """A value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _folded(word: str) -> str:
    return re.sub(r"[_ ]", "-", word.lower())


def _walk(model: type[BaseModel], prefix: str = "") -> Iterator[Setting]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _walk(field.annotation, f"{prefix}{name}.")
        else:
            yield Setting(prefix + name, field)


SETTINGS = {setting.key: setting for setting in _walk(Config)}
SECTIONS = {key[: dot.start()] for key in SETTINGS for dot in re.finditer(r"\.", key)}


def nearest_key(key: str) -> str:
    """The most similar valid key. Its last part is matched alone too, to find a key in the wrong section."""
    key = key[:200].lower().replace("-", "_")

    def likeness(valid: str) -> float:
        whole = difflib.SequenceMatcher(None, key, valid).ratio()
        return whole + difflib.SequenceMatcher(None, key.split(".")[-1], valid.split(".")[-1]).ratio()

    return max([*SETTINGS, *sorted(SECTIONS)], key=likeness)


def parse_changes(changes: Sequence[tuple[str, object, str]]) -> Values:
    """Each change is a key, its value, and its place for a message. An InputError lists every mistake."""
    values: Values = {}
    mistakes: list[str] = []
    for key, value, place in changes:
        if key in SETTINGS:
            try:
                values[key] = SETTINGS[key].parse(value)
            except ValueError as error:
                mistakes.append(f"{place}{key}: {error}")
        elif not (key in SECTIONS and isinstance(value, str) and value.lower() in _EMPTY_WORDS):
            # A suggestion takes milliseconds, so the mistakes that are only counted get none.
            mistakes.append(place + _key_mistake(key, value) if len(mistakes) < _MAX_MISTAKES_SHOWN else "")
    if len(mistakes) > _MAX_MISTAKES_SHOWN:
        mistakes[_MAX_MISTAKES_SHOWN:] = [f"and {len(mistakes) - _MAX_MISTAKES_SHOWN} more"]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return values


def _key_mistake(key: str, value: object) -> str:
    if key in SECTIONS:
        example = next(name for name in SETTINGS if name.startswith(key + "."))
        hint = ". Put a space after the colon" if re.match(r"\w+:\S", str(value)) else ""
        return f"{key}: expected a section of settings, such as {example}; found {quote(value)}{hint}"
    name = key.rpartition(".")[2]
    if name.isdigit():  # In {step: 0,5} YAML takes the 5 for a key.
        return f"unknown key {quote(key)}. Write decimals with a point, not a comma"
    if difflib.get_close_matches(name[:80].lower(), ["preset"], cutoff=0.8):
        return f"unknown key {quote(key)}. Name a preset with --config, or an unindented 'preset:' in a file"
    return f"unknown key {quote(key)}. Did you mean {nearest_key(key)}?"


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Values:
    values: Values = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        values |= (
            flatten(value, key + ".") if key in SECTIONS and isinstance(value, Mapping) else {key: value}
        )
    return values


def nest(values: Mapping[str, object]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = value
    return tree


def values_of(config: Config) -> Values:
    return flatten(config.model_dump())


def changed(config: Config, changes: Values) -> Config:
    try:
        return Config.model_validate(nest(values_of(config) | with_auto_tail(changes, prefix="filter.")))
    except ValidationError as error:
        # Each value is valid alone, so these are rules that join several.
        messages = (problem["msg"].removeprefix("Value error, ") for problem in error.errors())
        raise InputError("\n".join(messages)) from None


def differences(start: Config, end: Config) -> Values:
    """The changes that turn `start` into `end`."""
    before = values_of(start)
    changes = {key: value for key, value in values_of(end).items() if value != before[key]}
    if "filter.tail_ms" in changes:  # Naming a tail fixes it, unless auto_tail is named too.
        changes.pop("filter.auto_tail", None)
        changes |= {"filter.auto_tail": True} if end.filter.auto_tail else {}
    return changes


def value_text(value: object) -> str:
    """A value as one would type it."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else json.dumps(value)
