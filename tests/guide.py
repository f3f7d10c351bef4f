"""The deployment guide's code blocks, so that tests run what users read."""

import re
from pathlib import Path

GUIDE = Path(__file__).parents[1] / "docs" / "deployment.md"


def block(words):
    """The only block that holds these words."""
    blocks = re.findall(r"^```\w+\n(.*?)^```$", GUIDE.read_text(), re.MULTILINE | re.DOTALL)
    (found,) = (each for each in blocks if words in each)
    return found
