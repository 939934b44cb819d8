"""What differs between the scenarios of two runs."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

_NOT_COMPARED = ("version", "positions", "degrees")
_ABSENT, _PRESENT, _NOT_RECORDED = "–", "present", "not recorded"
_MOST_NAMES = 3


class Difference(NamedTuple):
    """One row of the comparison."""

    what: str
    left: str
    right: str


def differences(left: dict[str, Any], right: dict[str, Any]) -> list[Difference]:
    """Of the contents of two `scenario.json`. Items that changed alike share a row."""
    found = []
    for key in left | right:
        if key in _NOT_COMPARED:
            continue
        if key not in left or key not in right:  # one was written by an older qroute
            if left.get(key) or right.get(key):
                sides = (_text(s[key]) if key in s else _NOT_RECORDED for s in (left, right))
                found.append(Difference(key, *sides))
        elif key in _NAMERS:
            found += _of_items(key, _by_name(key, left[key]), _by_name(key, right[key]))
        else:
            found += _of_values(key, left[key], right[key])
    return found


def _event_name(event: dict[str, Any]) -> str:
    subjects = [argument for argument in event["arguments"] if isinstance(argument, str)]
    action = event["action"].replace("_", " ")
    return " ".join(filter(None, [action, " – ".join(subjects), f"at {event['at_s']:g} s"]))


# The lists whose items are matched by name, and not by place.
_NAMERS: dict[str, Callable[[Any], str]] = {
    "routers": str,
    "links": lambda link: f"{link['src']} > {link['dst']}",
    "hosts": lambda host: host["name"],
    "flows": lambda flow: flow["name"],
    "events": _event_name,
    "expect": lambda expected: expected["flow"],
}


def _by_name(section: str, items: list[Any]) -> dict[str, Any]:
    named, seen = {}, Counter[str]()
    for item in items:
        name = _NAMERS[section](item)
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = item
    return named


def _of_items(section: str, left: dict[str, Any], right: dict[str, Any]) -> Iterator[Difference]:
    alike: dict[Difference, list[str]] = defaultdict(list)
    for name in left | right:
        if name not in left:
            alike[Difference("", _ABSENT, _PRESENT)].append(name)
        elif name not in right:
            alike[Difference("", _PRESENT, _ABSENT)].append(name)
        else:
            for change in _of_values("", left[name], right[name]):
                alike[change].append(name)
    for change, names in alike.items():
        listed = ", ".join(names[:_MOST_NAMES])
        if len(names) > _MOST_NAMES:
            listed += f" and {len(names) - _MOST_NAMES:,} more"
        field = f"{change.what} of " if change.what else ""
        yield change._replace(what=f"{section}: {field}{listed}")


def _of_values(path: str, left: Any, right: Any) -> Iterator[Difference]:
    if left == right:
        return
    if isinstance(left, dict) and isinstance(right, dict):
        for key in left | right:
            yield from _of_values(f"{path}.{key}" if path else key, left.get(key), right.get(key))
    else:
        yield Difference(path, _text(left), _text(right))


def _text(value: Any) -> str:
    if value is None:
        return _ABSENT
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 200 else f"{text[:200]}…"
