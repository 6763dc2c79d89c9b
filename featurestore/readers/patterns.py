"""Subjects and labels from the names of folders and files."""

import re

from featurestore.errors import UsageError

SHORTHANDS = {
    "folder": r"([^/]+)/[^/]+$",
    "parent": r"([^/]+)/[^/]+$",
    "top": r"^([^/]+)/",
    "name": r"([^/]+)$",
}
PLACEHOLDER = re.compile(r"\{([A-Za-z_]*)\}")
TEMPLATE_PART = re.compile(r"(\{[A-Za-z_]*\}|\*\*/|\*|\?)")
WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
FORMS = "folder, top, name, a template like {subject}_*, or a regular expression with a group"


class PathPattern:
    """A way to take one piece of text from a recording's path below the root.

    The pattern is one of:

    - `folder`, `top` or `name`: the folder that holds the file, the first folder below the root,
      or the file's name without its extension.
    - A template for the end of the path, or from the root if it starts with a slash, with
      wildcards and a placeholder: `{subject}_*`, `/{label}/{subject}/*`.
    - A regular expression, found anywhere in the path. Its group is taken, else all of it.

    Of several placeholders or groups, the one that is named as the option is taken, else the first.
    """

    def __init__(self, text: str, option: str = "--subject-from") -> None:
        """Compile the pattern that `option` was given."""
        self.text = text
        is_template = PLACEHOLDER.search(text) is not None
        try:
            self._regex = re.compile(
                _translated(text) if is_template else SHORTHANDS.get(text, text)
            )
        except re.error as error:
            raise UsageError(f"{option} {text!r} is no pattern ({error}); give {FORMS}.") from None
        if not self._regex.groups and re.fullmatch(r"[\w -]*", text):
            raise UsageError(f"{option} {text!r} would be the same for all; give {FORMS}.")
        role = option.strip("-").removesuffix("-from")
        named = (number for name, number in self._regex.groupindex.items() if name.startswith(role))
        self._group = next(named, min(self._regex.groups, 1))

    def find(self, record_id: str, path: str | None = None) -> str | None:
        """Return the piece of the id, else of `path` or of the bare name, or None."""
        for text in (record_id, path, record_id.rpartition("/")[2]):
            if text and (found := self._regex.search(text)) and found[self._group]:
                return found[self._group]
        return None


def _translated(template: str) -> str:
    pieces = ["^" if template.startswith("/") else "(?:^|/)"]
    for part in TEMPLATE_PART.split(template.lstrip("/")):
        if placeholder := PLACEHOLDER.fullmatch(part):
            pieces.append(f"(?P<{placeholder[1]}>[^/]+?)" if placeholder[1] else "([^/]+?)")
        else:
            pieces.append(WILDCARDS.get(part, re.escape(part)))
    return "".join(pieces) + (".+$" if template.endswith("/") else "$")
