"""From names, definitions and modules to feature sets."""

import importlib
import itertools
import logging
import os
from collections.abc import Collection, Iterable, Sequence

from featurestore.errors import UsageError, unknown
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.user.plugins import entry_point_names, load_entry_point, load_module
from featurestore.features.user.sets import UserSet

# Each module declares its set under the same name in capitals, and is imported when asked for.
BUILT_IN = {
    "beats": "featurestore.features.beats",
    "windows": "featurestore.features.windows",
    "af": "featurestore.features.af.declaration",
    "hrv": "featurestore.features.hrv.declaration",
    "stats": "featurestore.features.stats",
    "rhythm": "featurestore.features.rhythm.declaration",
    "nn": "featurestore.features.nn.declaration",
    "episodes": "featurestore.features.episodes",
    "summary": "featurestore.features.summary",
    "waveform": "featurestore.features.waveform",
    "compressed": "featurestore.features.compressed",
    "leads": "featurestore.features.leads.declaration",
    "multilead": "featurestore.features.multilead.declaration",
    "lead_waveforms": "featurestore.features.leads.waveforms",
}
DEFAULT_NAMES = ("beats", "windows", "af", "hrv", "stats", "rhythm", "nn", "episodes", "summary")
DEFAULT_WITH_LEADS = ("leads", "multilead")
# Users could give any other name to a set of their own before it was ours, and there theirs wins.
FIRST_RELEASED = ("beats", "windows", "af", "hrv", "stats", "rhythm", "waveform", "compressed")

logger = logging.getLogger("featurestore")

Name = str | FeatureSet | UserSet
Names = Name | Iterable[Name]


def resolve(
    names: Names | None = None,
    definitions: str | Iterable[str] = (),
    modules: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = (),
    remembered: Iterable[str] = (),
    *,
    several_leads: bool = False,
    taken: Collection[str] = (),
) -> list[FeatureSet]:
    """Return the sets that are named, then those that `definitions` define, each once.

    With no names, these are the default sets and all that the modules declare. A name may be a set
    itself, or several with commas between. `remembered` are earlier definitions, which count only
    where they are named. `taken` are the names under which a store holds sets of the user's.
    """
    wanted = _split(names) if names is not None else None
    known = _Known(remembered, taken)
    declared = [each for module in _as_list(modules) for each in load_module(module)]
    for each in [*declared, *(name for name in wanted or () if isinstance(name, FeatureSet))]:
        known.add(each)
    defined = [known.add(known.define(text)) for text in _as_list(definitions)]
    if wanted is None:
        defaults = [*DEFAULT_NAMES, *(DEFAULT_WITH_LEADS if several_leads else ())]
        wanted = [*filter(known.is_ours, defaults), *declared]
        for name in itertools.filterfalse(known.is_ours, defaults):
            logger.info("%r is a set of your own here, so the built-in one is left out.", name)
    sets = [known.find(name) if isinstance(name, str) else name for name in wanted]
    if not sets and not defined:
        raise UsageError("No feature set was named; name one, or leave the option out.")
    return list({each.name: each for each in (*sets, *defined)}.values())


def built_in(name: str) -> FeatureSet:
    """Return one of our own sets."""
    return getattr(importlib.import_module(BUILT_IN[name]), name.upper())


def parse_definition(text: str) -> tuple[str, str, dict[str, str]]:
    """Return the new name, the set and the settings of a text such as "short=windows:m=5"."""
    head, _, tail = text.partition(":")
    name, _, base = (part.strip() for part in head.partition("="))
    pairs = [pair.partition("=") for pair in tail.split(",") if pair]
    if not name or not base or not all(equals for _, equals, _ in pairs):
        raise UsageError(
            f"{text!r} is not a definition; write NAME=SET:KEY=VALUE,... as in short=windows:m=5."
        )
    return name, base, {key.strip(): value.strip() for key, _, value in pairs}


class _Known:
    """The sets that one call may name."""

    def __init__(self, remembered: Iterable[str], taken: Collection[str]) -> None:
        self._taken = taken
        self._sets: dict[str, FeatureSet] = {}
        self._remembered = {parse_definition(text)[0]: text for text in remembered}

    def is_ours(self, name: str) -> bool:
        """Return whether a name means a built-in set, which no set of the user's hides."""
        if name not in BUILT_IN or name in FIRST_RELEASED:
            return name in BUILT_IN
        if name in self._sets:
            return self._sets[name] is built_in(name)
        return not (name in self._taken or name in self._remembered or name in entry_point_names())

    def add(self, new: FeatureSet) -> FeatureSet:
        rival = built_in(new.name) if new.name in FIRST_RELEASED else self._sets.get(new.name, new)
        if (rival.revision, rival.definition) != (new.revision, new.definition):
            raise UsageError(
                f"There is a feature set {new.name!r} already; give the new one another name."
            )
        self._sets[new.name] = new
        return new

    def define(self, text: str) -> FeatureSet:
        name, base, settings = parse_definition(text)
        return self.find(base).variant(name, settings)

    def find(self, name: str) -> FeatureSet:
        if name in self._sets:
            return self._sets[name]
        if self.is_ours(name):
            return built_in(name)
        if name in self._remembered:
            return self.add(self.define(self._remembered.pop(name)))
        installed = entry_point_names()
        if name in installed:
            return self.add(load_entry_point(name))
        if name in self._taken:
            raise UsageError(f"{name!r} is a set of your own in this store; add its --module.")
        choices = {*BUILT_IN, *self._sets, *self._remembered, *installed}
        raise UsageError(
            f"{unknown('feature set', name, choices)} For one of your own, add --module."
        )


def _split(names: Names) -> list[str | FeatureSet]:
    wanted: list[str | FeatureSet] = []
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        if isinstance(name, str):
            wanted += [part.strip() for part in name.split(",") if part.strip()]
        elif isinstance(name, FeatureSet):
            wanted.append(name)
        elif isinstance(name, UserSet):
            wanted.append(name.declare())
        else:
            raise UsageError(f"{name!r} is not a feature set; put @feature_set on the function.")
    return wanted


def _as_list(
    given: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
) -> Sequence[str]:
    several = [given] if isinstance(given, str | os.PathLike) else given
    return [os.fspath(each) for each in several]
