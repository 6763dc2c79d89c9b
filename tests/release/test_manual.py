"""The manual is true: its commands run, its reference is current and its links lead on."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from featurestore.workflows.demo import write_simulated, write_twelve_leads
from tools import generate_interface

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These set up an environment, which CI does around the tests.
SETTING_UP = ("make ", "pip ", "python3 -m venv")


def follow(page, folder):
    """Run a page's shell and Python blocks in order, as one terminal session; return the output."""
    script = []
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            script.append(f"python - <<'END_OF_BLOCK'\n{block}END_OF_BLOCK")
        else:
            script += [line for line in block.splitlines() if not line.startswith(SETTING_UP)]
    environment = {name: value for name, value in os.environ.items() if name != "FEATURESTORE_PATH"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-c", "\n".join(script)],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("Warning|Traceback", done.stderr), done.stderr
    return done.stdout


def test_the_readme(tmp_path):
    write_simulated(tmp_path / "recordings", 100)
    (tmp_path / "recordings" / "labels.csv").rename(tmp_path / "labels.csv")
    write_simulated(tmp_path / "new", 2, seed=1)
    write_twelve_leads(tmp_path / "archive")
    write_wfdb(tmp_path / "holters" / "day1", simulate("af", fs_hz=128, duration_s=300).signal, 128)
    output = follow(ROOT / "README.md", tmp_path)
    assert re.search(r"ecg3 +[34]\d\d\.\d+ +[56]\d\.", output)
    assert re.search(r"day1 +(100|9\d)", output)
    assert "100 extracted" in output
    assert "Macro F1" in output


def test_the_tutorial(tmp_path):
    output = follow(ROOT / "docs" / "tutorial.md", tmp_path)
    assert "These recordings were simulated" in output
    assert "0 extracted, 400 skipped" in output
    assert "run 1: done" in output


def test_from_a_holter_to_a_summary(tmp_path):
    output = follow(ROOT / "docs" / "holter.md", tmp_path)
    assert all(re.search(rf"\b{kind}\b", output) for kind in ("AF", "pause", "VT"))


def test_the_reference_is_current():
    assert generate_interface.PAGE.read_text("utf-8") == generate_interface.page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"docs/([\w-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert listed == {page.name for page in PAGES[1:]}
