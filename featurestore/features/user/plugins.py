"""Finding users' feature sets: in a file, in a module, or behind an entry point."""

import functools
import hashlib
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from types import ModuleType

from featurestore.errors import FeatureStoreError, NotFoundError, UsageError
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.user.code import explain
from featurestore.features.user.sets import UserSet

ENTRY_POINT_GROUP = "featurestore.feature_sets"


def load_module(reference: str) -> list[FeatureSet]:
    """Return the sets of a Python file, or of a module that is installed or in this folder."""
    is_file = reference.endswith(".py")
    if is_file and not Path(reference).is_file():
        raise NotFoundError(f"There is no file {reference}; check the path of the module.")
    with _importing(reference, Path(reference).parent if is_file else Path()):
        module = _run_file(Path(reference)) if is_file else importlib.import_module(reference)
    sets = [each.declare() for each in vars(module).values() if isinstance(each, UserSet)]
    if not sets:
        raise UsageError(f"{reference} declares no feature set; put @feature_set on a function.")
    return sets


def entry_point_names() -> set[str]:
    """Return the names of the sets that installed packages offer."""
    return _entry_point_names(tuple(sys.path))


@functools.lru_cache(maxsize=1)
def _entry_point_names(_path: tuple[str, ...]) -> set[str]:
    """Reading every package's metadata takes longer than computing a recording."""
    return set(metadata.entry_points(group=ENTRY_POINT_GROUP).names)


def load_entry_point(name: str) -> FeatureSet:
    """Return the set of an entry point, which bears the set's name."""
    entry_point = metadata.entry_points(group=ENTRY_POINT_GROUP)[name]
    with _importing(entry_point.value, None):
        loaded = entry_point.load()
    for each in vars(loaded).values() if isinstance(loaded, ModuleType) else [loaded]:
        if isinstance(each, UserSet) and each.name == name:
            return each.declare()
    raise UsageError(
        f"The entry point {name} = {entry_point.value!r} leads to no feature set of that name; "
        "point it at a function with @feature_set, and give both the same name."
    )


def _run_file(path: Path) -> ModuleType:
    """Run the file as it is now: an import would give what was loaded or compiled earlier."""
    path = path.resolve()
    module = ModuleType(f"feature_module_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextmanager
def _importing(reference: str, folder: Path | None) -> Iterator[None]:
    """Let imports find modules in the folder, and turn whatever they raise into a sentence."""
    added = [str(folder.resolve())] if folder else []
    sys.path += added
    importlib.invalidate_caches()
    try:
        yield
    except FeatureStoreError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{reference}.".startswith(f"{error.name}."):
            raise NotFoundError(
                f"There is no module {reference!r}; install it, or give the path of its .py file."
            ) from error
        raise FeatureStoreError(
            f"Loading {reference} raised {explain(error)}; mend the module and run again."
        ) from error
    finally:
        for entry in added:
            sys.path.remove(entry)
