"""Write the tables of parameters that end docs/learners.md, from the learners' declarations.

    python -m tools.generate_learner_parameters

A test fails while they are out of date.
"""

import json
from pathlib import Path

from featurestore.models.learners.base import Learner
from featurestore.models.learners.registry import LEARNER_NAMES, get_learner

PAGE = Path(__file__).parents[1] / "docs" / "learners.md"
MARKER = "<!-- The rest is written by tools/generate_learner_parameters.py. -->\n"


def page() -> str:
    """Return the page as it should be."""
    prose, _, _ = PAGE.read_text(encoding="utf-8").partition(MARKER)
    return prose + MARKER + "".join(_table(get_learner(name)) for name in LEARNER_NAMES)


def _table(learner: Learner) -> str:
    lines = ["", f"### {learner.name}", "", "| Parameter | Default | Meaning | Searched |"]
    lines.append("| --- | --- | --- | --- |")
    for name, each in learner.parameters.items():
        searched = ", ".join(json.dumps(value) for value in each.search)
        lines.append(f"| `{name}` | {json.dumps(each.value)} | {each.description} | {searched} |")
    for task, defaults in learner.task_defaults.items():
        settings = ", ".join(f"`{name}` {json.dumps(value)}" for name, value in defaults.items())
        lines += ["", f"For {task}, the defaults are {settings}."]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
