"""The files of the data sets. Each row is a text, a tab, and its label, with no quoting."""

from collections.abc import Sequence
from pathlib import Path


def read_labelled(path: Path, classes: Sequence[str]) -> list[tuple[str, int]]:
    """Each text, and the index of its label in ``classes``."""
    try:
        lines = path.read_text("utf-8-sig").split("\n")
    except UnicodeDecodeError:
        raise SystemExit(f"{path} is not UTF-8. Save it in that encoding.") from None
    rows = []
    for number, line in enumerate(lines, 1):
        text, _, label = (part.strip() for part in line.rstrip().rpartition("\t"))
        if text and label in classes:
            rows.append((text, classes.index(label)))
        elif line.strip():
            raise SystemExit(
                f"{path}, line {number}: expected a text, a tab and one of {', '.join(classes)}, "
                f"but found {line!r}. The file must have no header."
            )
    if not rows:
        raise SystemExit(f"{path} has no rows.")
    return rows
