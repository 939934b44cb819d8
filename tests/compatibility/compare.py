"""Lists what a newer description no longer offers of an older one."""

from typing import NamedTuple


class Parameter(NamedTuple):
    position: int | None  # None if it can only be given by name
    by_name: bool
    default: str | None  # None if it is required


def parse_parameters(words):
    parsed = {}
    positional = True
    for index, word in enumerate(words):
        if word.startswith("*"):
            positional = False
        elif word != "/":
            name, _, default = word.partition("=")
            position = len(parsed) if positional else None
            by_name = "/" not in words[index:]
            parsed[name] = Parameter(position, by_name, default or None)
    return parsed


def parameter_breaks(old_words, new_words):
    """Every call that the old parameters accepted must be accepted, and mean the same."""
    old = parse_parameters(old_words)
    new = parse_parameters(new_words)
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
            continue
        if before.position not in (None, after.position):
            yield f"{name} is no longer at position {before.position}"
        if before.by_name and not after.by_name:
            yield f"{name} can no longer be given by name"
        if before.default not in (None, after.default):
            yield f"{name} had the default {before.default}, and now {after.default or 'has none'}"
    for name, after in new.items():
        if name not in old and after.default is None:
            yield f"{name} is new and required"


def argument_breaks(old_words, new_words):
    """Nobody types the name of a command's argument, so only its place and default count."""

    def numbered(words):
        parts = (word.partition("=") for word in words)
        return [f"argument {i}{sign}{default}" for i, (_, sign, default) in enumerate(parts, 1)]

    yield from parameter_breaks(numbered(old_words), numbered(new_words))
    # Two arguments that swap places have the same defaults as before, but not the same meaning.
    old = parse_parameters(old_words)
    new = parse_parameters(new_words)
    for name in old:
        if name in new and new[name].position != old[name].position:
            yield f"{name} is no longer at position {old[name].position}"


def key_breaks(old, new):
    """A reader of the JSON must find each key, with no type that it has not met."""
    for key, types in old.items():
        if key not in new:
            yield f"{key} is gone"
        elif not set(new[key].split("|")) <= set(types.split("|")):
            yield f"{key} was {types}, and is now {new[key]}"


def differences(old, new, path):
    """Yields each break with the keys that lead to it."""
    if path[-1:] == ("parameters",) or path[-2:-1] == ("methods",):
        yield from ((path, fault) for fault in parameter_breaks(old, new))
    elif path[-1:] == ("arguments",):
        yield from ((path, fault) for fault in argument_breaks(old, new))
    elif path[-1:] == ("keys",):
        yield from ((path, fault) for fault in key_breaks(old, new))
    elif isinstance(old, dict):
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], (*path, key))
            else:
                yield path, f"{key} is gone"
        if path[-1:] == ("options",):
            for flag in new:
                if flag not in old and "default" not in new[flag]:
                    yield path, f"{flag} is new and required"
    elif isinstance(old, list):
        yield from ((path, f"{item} is gone") for item in old if item not in new)
    elif old != new:
        yield path, f"was {old!r}, and is now {new!r}"


def breaks(old, new):
    """One line for each difference that would break a user of `old`. Additions give none."""
    return [": ".join([*path, fault]) for path, fault in differences(old, new, ())]
