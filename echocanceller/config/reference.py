"""The settings explained, from the code itself: as commented YAML, and as the page docs/settings.md.

python -m echocanceller.config.reference > docs/settings.md
"""

import itertools
import textwrap

from echocanceller.config.loading import dump_config, presets
from echocanceller.config.schema import SETTINGS, value_text, values_of
from echocanceller.config.settings import Config

_PAGE_HEAD = """\
# Settings

Every setting, generated from the code by `make docs`. [Tuning](tuning.md) says how to set them, and which
to try."""


def commented_yaml(config: Config) -> str:
    """Every setting under its description."""
    lines = [f"# Presets to start from: {', '.join(presets())}"]
    sections: list[str] = []
    for line in dump_config(config).splitlines():
        name = line.strip().partition(":")[0]
        indent = line[: line.index(name)]
        # The path to this line's key. Each level is indented by two spaces.
        sections[len(indent) // 2 :] = [name]
        if not indent:
            lines.append("")
        if setting := SETTINGS.get(".".join(sections)):
            comment = f"{setting.field.description} Takes {setting.expected}."
            lines += textwrap.wrap(
                comment, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
            )
        lines.append(line)
    return "\n".join(lines)


def reference_page() -> str:
    lines, defaults = [_PAGE_HEAD], values_of(Config())
    for section, keys in itertools.groupby(SETTINGS, lambda key: key.partition(".")[0]):
        lines += ["", f"## {section}", "", "| Key | Default | Takes | Meaning |", "|---|---|---|---|"]
        for key in keys:
            setting, default = SETTINGS[key], value_text(defaults[key])
            lines.append(f"| `{key}` | `{default}` | {setting.expected} | {setting.field.description} |")
    lines += ["", "## Presets", "", "| Name | For |", "|---|---|"]
    for name, path in presets().items():
        opening = path.read_text(encoding="utf-8").splitlines()
        purpose = " ".join(line[2:] for line in itertools.takewhile(lambda s: s.startswith("# "), opening))
        lines.append(f"| [`{name}`](../configs/{path.name}) | {purpose} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference_page())
