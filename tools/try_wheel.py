"""Install a wheel or a git URL as a stranger would, with no extras, and use it.

    python tools/try_wheel.py dist/featurestore-*.whl

It runs the demo in an empty folder, and the main job on CinC 2017 if FEATURESTORE_TEST_DATA is set.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import IO

CONSTRAINTS = Path(__file__).resolve().parents[1] / "constraints.txt"


def try_install(requirement: str, folder: Path) -> None:
    """Install into a new environment below the folder, and run the commands there."""
    venv.create(folder / "environment", with_pip=True)

    def run(program: str, *arguments: str | Path, stdout: IO[str] | None = None) -> None:
        command = [folder / "environment/bin" / program, *arguments]
        subprocess.run(command, cwd=folder, stdout=stdout, check=True)

    run("pip", "install", "--quiet", "--constraint", CONSTRAINTS, requirement)
    if not any(folder.glob("environment/lib/*/site-packages/featurestore/py.typed")):
        sys.exit("The package lacks py.typed.")
    run("featurestore", "--version")
    run("featurestore", "demo")
    with (folder / "featurestore-demo/demo.toml").open("w") as job:
        run("featurestore", "template", "demo", stdout=job)
    run("featurestore", "run", "featurestore-demo/demo.toml")
    if data := os.environ.get("FEATURESTORE_TEST_DATA"):
        cinc = Path(data, "cinc2017").resolve()
        run("featurestore", "extract", cinc, "--labels", cinc / "REFERENCE.csv")
        run("featurestore", "query", "select label, count(*) from labels group by 1")
        run("featurestore", "train", "rhythm")
        run("featurestore", "evaluate", "rhythm")


if __name__ == "__main__":
    (wanted,) = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        try_install(wanted if "://" in wanted else os.path.abspath(wanted), Path(scratch))
