"""The code blocks of docs/agents.md."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "agents.md"


def example(heading):
    """The first block under a heading."""
    return re.search(rf"^## {heading}\n.*?^```\w+\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)[1]
