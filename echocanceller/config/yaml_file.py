"""Reads a YAML file into a node tree with line numbers, within limits far above any real config."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from echocanceller.errors import InputError

MAX_FILE_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_NODES = 10_000
"""Keys and values, with every alias counted as what it stands for."""
MAX_CHARACTERS = 1_000_000
"""The text of all keys and values, counted likewise."""
_MAX_QUOTED_CHARACTERS = 120

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Read as their plain forms: the byte-order marks inside joined files, the no-break spaces of text copied from
# a web page, and the full-width characters of East Asian keyboards.
PLAIN_FORMS = {0xFEFF: "", 0xA0: " ", 0x3000: " "} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}


def read_yaml(path: Path) -> yaml.Node | None:
    """The file's one document, or None if it holds nothing."""
    text = _decode(_read_bytes(path), path)
    try:
        _check_limits(text, path)
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, path)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}:{line}: holds a control character; is this a YAML text file?") from None
    if len(documents) > 1:
        raise InputError(f"{path}:{documents[1].start_mark.line + 1}: a second document; a config has one")
    return documents[0] if documents else None


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES // 1024} KiB, the limit for a config")
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 1 and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        # Keys and values are ASCII, so a legacy code page can only matter in comments.
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not valid {encoding.upper()} text; save it as UTF-8") from None
    text = text.translate(PLAIN_FORMS)
    return "\n".join(line.rstrip(" \t") for line in re.split(r"\r\n?|\n", text))


class _Size(NamedTuple):
    nodes: int
    characters: int


def _check_limits(text: str, path: Path) -> None:
    """Walks the parser's events, which builds nothing, so a hostile file is refused before it expands."""
    nodes = characters = 0
    open_collections: list[tuple[str | None, _Size]] = []
    anchor_sizes: dict[str | None, _Size] = {}
    for event in _events(text, path):
        where = f"{path}:{event.start_mark.line + 1 if event.start_mark else 1}"
        added = _Size(0, 0)
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, _Size(nodes, characters)))
            added = _Size(1, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            anchor_sizes[anchor] = _Size(nodes - before.nodes, characters - before.characters)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_collections):
                raise InputError(f"{where}: the alias *{_shortened(str(event.anchor))} contains itself")
            added = anchor_sizes.get(event.anchor, _Size(1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            added = anchor_sizes[event.anchor] = _Size(1, len(event.value))
        nodes, characters = nodes + added.nodes, characters + added.characters
        if len(open_collections) > MAX_DEPTH:
            raise InputError(f"{where}: nested deeper than {MAX_DEPTH} levels, the limit for a config")
        if nodes > MAX_NODES:
            raise InputError(f"{where}: expands to more than {MAX_NODES} items, the limit for a config")
        if characters > MAX_CHARACTERS:
            raise InputError(
                f"{where}: expands to more than {MAX_CHARACTERS} characters, the limit for a config"
            )


def _events(text: str, path: Path) -> Iterator[yaml.Event]:
    parser = yaml.SafeLoader(text)
    try:
        while parser.check_event():
            yield parser.get_event()
    except (ValueError, OverflowError):
        # PyYAML hands the digits of an escape to chr(), and those of a %YAML line to int(), unchecked.
        if text[: parser.index].endswith("\\U"):
            problem = f"the escape \\U{parser.prefix(8)} is past \\U0010FFFF, the last Unicode character"
        else:
            problem = "a number with too many digits"
        raise InputError(f"{path}:{parser.line + 1}: not valid YAML: {problem}") from None


def _shortened(text: str) -> str:
    """The parser quotes names in full, and a name can be as long as the file."""
    return text if len(text) <= _MAX_QUOTED_CHARACTERS else text[:_MAX_QUOTED_CHARACTERS] + "..."


def _syntax_message(error: yaml.MarkedYAMLError, text: str, path: Path) -> str:
    mark, problem = error.problem_mark or error.context_mark, _shortened(str(error.problem))
    if mark is None:
        return f"{path}: not valid YAML: {problem}"
    if text[mark.index : mark.index + 1] == "\t":
        return f"{path}:{mark.line + 1}: a tab; YAML takes only spaces for indenting and separating"
    if text.startswith("```", mark.index):
        return f"{path}:{mark.line + 1}: a Markdown code fence; delete the lines that start with ```"
    message = f"{path}:{mark.line + 1}: not valid YAML: {problem}"
    if error.context_mark and error.context_mark.line != mark.line:
        message += f" ({_shortened(str(error.context))} from line {error.context_mark.line + 1})"
    return message + ". Check the indenting, the quotes and the space after each colon"
