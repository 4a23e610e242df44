"""The settings as a flat table of dotted keys, and the reading of one value as people type it."""

import difflib
import math
import numbers
import re
from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from echocanceller.config.settings import Config

EMPTY_WORDS = ("", "~", "null", "none")
BOUND_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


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
            return TypeAdapter(self.field.rebuild_annotation()).validate_python(self._typed(value))
        except (ValidationError, ValueError, OverflowError):
            found = "nothing" if value is None or value == "" else quote(value)
            raise ValueError(f"expected {self.expected}; found {found}{self._hint(value)}") from None

    def _typed(self, value: object) -> object:
        if isinstance(value, str):
            value = value.strip()
            if value.lower() in EMPTY_WORDS and value.lower() not in self.choices:
                return None
            if self.choices:
                return next((c for c in self.choices if _folded(str(c)) == _folded(value)), value)
            if self.kind in (int, float):
                value = float(value.replace("\N{MINUS SIGN}", "-"))
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if self.kind in (int, float) and value is not None and not (is_number and math.isfinite(value)):  # type: ignore[arg-type]
            raise ValueError
        return value

    def _range(self) -> str:
        bounds = {
            name: f"{getattr(limit, name):.10g}"
            for name in BOUND_WORDS
            for limit in self.field.metadata
            if hasattr(limit, name)
        }
        if bounds.keys() == {"ge", "le"}:
            return f"from {bounds['ge']} to {bounds['le']}"
        return " and ".join(f"{BOUND_WORDS[name]} {bound}" for name, bound in bounds.items())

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
