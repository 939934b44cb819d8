"""Reads JSON, and refuses an object that has a key twice.

Python's own reader keeps the last of the two, so whatever stood under the first would vanish.
"""

import json
import re
from typing import Any

# A string, with the colon that makes it a key, or a brace.
_TOKEN = re.compile(r'("(?:[^"\\]++|\\.)*+")(\s*:)?|[{}]', re.DOTALL)


class _RepeatedKeyError(Exception):
    """An object has a key twice. The reader does not tell where."""


def loads(text: str | bytes) -> Any:
    """As `json.loads`. A repeated key is a `json.JSONDecodeError` too, which names it."""
    if isinstance(text, bytes):
        text = text.decode(json.detect_encoding(text), "surrogatepass")
    try:
        return json.loads(text, object_pairs_hook=_object)
    except _RepeatedKeyError:
        raise _first_repeat(text) from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise _RepeatedKeyError
    return found


def _first_repeat(text: str) -> json.JSONDecodeError:
    """The text must be sound JSON as far as its first repeated key."""
    open_objects: list[dict[str, int]] = []  # for each, where its keys stand
    for token in _TOKEN.finditer(text):
        quoted, colon = token.groups()
        if token[0] == "{":
            open_objects.append({})
        elif token[0] == "}":
            open_objects.pop()
        elif colon:
            key = json.loads(quoted)
            first_at = open_objects[-1].setdefault(key, token.start())
            if first_at != token.start():
                break
    first_line = text.count("\n", 0, first_at) + 1
    cause = f"the key {key[:60]!r} is given twice, first on line {first_line}; merge the two"
    return json.JSONDecodeError(cause, text, token.start())
