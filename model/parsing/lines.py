"""For formats with one record to a line, and units that the file does not state."""

from collections.abc import Iterator

from qroute.model import units


def numbered_lines(text: str) -> Iterator[tuple[str, str]]:
    """Each line that is neither blank nor a comment, after its place for errors."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            yield f"line {number}", line


def quantity(word: str, unit: str, ours: str) -> float:
    """A bare number that counts in `unit`, in our unit."""
    return units.parse(f"{units.number(word)}{unit}", ours)
