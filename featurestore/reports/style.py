"""The look that all pictures share."""

import contextlib
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl

INK = "#1c2430"
FAINT = "#66707d"
RULE = "#d9dde3"
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
PALETTE = (BLUE, ORANGE, GREEN, PINK, "#e69f00", "#56b4e9", "#7a5195", "#8c8c2e", "#444444")
# Beside ECG paper, blue, orange and green are the waves'. Everything else takes these.
PURPLE, CRIMSON, GOLD, BROWN, SLATE = "#6a3d9a", "#c2185b", "#c9a400", "#7b4a2d", "#5f6b78"
BESIDE_PAPER = (GOLD, SLATE, "#e79ac8", "#1c1c1c", "#b39ddb", "#b5b5b5", PURPLE, BROWN, CRIMSON)
BEAT_TYPES = {
    "S": ("supraventricular", PURPLE),
    "V": ("ventricular", CRIMSON),
    "Q": ("paced or unreadable", BROWN),
}
LONGEST_LABEL = 16
LONGEST_LINE = 22

SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "text.color": INK,
    # A label such as "$5" is text, not a formula.
    "text.parse_math": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "grid.color": RULE,
    "legend.frameon": False,
    "svg.fonttype": "none",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the look, whatever the user's own Matplotlib settings, while drawing."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def colours(classes: Sequence[str], palette: Sequence[str] = PALETTE) -> dict[str, str]:
    """Return each class's colour, which depends on its place in the alphabet among the others."""
    return {name: palette[place % len(palette)] for place, name in enumerate(sorted(classes))}


def short(label: str) -> str:
    """Return a label that fits beside an axis."""
    label = _printable(label)
    return label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…"


def wrapped(label: str) -> str:
    """Return a label on at most two lines, where there is room for them."""
    lines = textwrap.wrap(_printable(label), LONGEST_LINE)
    return "\n".join(lines[:2]) + ("…" if lines[2:] else "")


def _printable(label: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in label)
