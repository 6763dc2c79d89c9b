"""Files that users ask for: written whole or not at all, and never into a store."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from featurestore.errors import FeatureStoreError
from featurestore.store.io.folder import set_mode
from featurestore.store.io.storage import MARKER


def check_output(output: Path) -> None:
    """Refuse a place that can't take the file, before the work of making it is done."""
    if output.is_dir():
        raise FeatureStoreError(f"{output} is a folder; give --output the name of a file.")
    if not output.parent.is_dir():
        raise FeatureStoreError(
            f"The folder {output.parent} doesn't exist; make it, or choose another --output."
        )
    if any((folder / MARKER).is_file() for folder in output.resolve().parents):
        raise FeatureStoreError(f"{output} is inside a store; choose an --output outside it.")


@contextlib.contextmanager
def output_file(output: Path) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `output` once it is complete. A pipe is just opened."""
    check_output(output)
    if output.exists() and not output.is_file():
        with output.open("wb") as pipe:
            yield pipe
        return
    target = output.resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with partial.open("xb") as file:
            if target.exists():
                set_mode(partial, target.stat().st_mode)
            yield file
        os.replace(partial, target)
    except PermissionError as error:
        raise FeatureStoreError(f"{output} can't be written; choose another --output.") from error
    finally:
        partial.unlink(missing_ok=True)
