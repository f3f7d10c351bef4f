"""The manual's code blocks, so that tests run what users read."""

import re
from pathlib import Path
from textwrap import dedent

DOCS = Path(__file__).parents[1] / "docs"
GUIDE = DOCS / "deployment.md"


def block(words, page=GUIDE):
    """The only block that holds these words."""
    blocks = re.findall(r"^ *```\w+\n(.*?)^ *```$", page.read_text(), re.MULTILINE | re.DOTALL)
    (found,) = (each for each in blocks if words in each)
    return dedent(found)
