"""The ready job files and deployment examples that come with the package."""

from pathlib import Path

from featurestore.errors import NotFoundError, unknown

PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package; a checkout, beside it.
FOLDER = PACKAGE / "jobs" if (PACKAGE / "jobs").is_dir() else PACKAGE.parent / "jobs"


def templates() -> dict[str, Path]:
    """Return each file by its name, which for a job file has no extension."""
    files = sorted(FOLDER.rglob("*"), key=lambda path: (len(path.parts), path))
    return {
        path.relative_to(FOLDER).as_posix().removesuffix(".toml"): path
        for path in files
        if path.is_file() and path.suffix not in (".pyc", ".html")
    }


def template_text(name: str) -> str:
    """Return the content of one."""
    known, name = templates(), name.removesuffix(".toml")
    if name not in known:
        raise NotFoundError(unknown("template", name, known))
    return known[name].read_text(encoding="utf-8")
