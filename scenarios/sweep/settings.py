"""Other values for a scenario's keys, as the command line and the API give them."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qroute.model import arguments
from qroute.scenarios.document import Override
from qroute.support.errors import InputError, at, unknown

# A quoted text counts only where a value may start, so that O'Hare is a plain name.
_TOKEN = re.compile(r"""(?<![^\s,\[{:])(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


def read_flags(flags: Iterable[str], option: str = "--set") -> dict[str, str]:
    """The text of each `--set KEY=VALUE`, or of another such option, by its key."""
    settings: dict[str, str] = {}
    for flag in flags:
        key, equals, text = map(str.strip, flag.partition("="))
        if not key or not equals:
            raise InputError(f"{option} {flag}: write KEY=VALUE, such as planner=spf")
        if key in settings:
            raise InputError(f"{option} {flag}: {key} is set twice")
        settings[key] = text
    return settings


def split_values(text: str) -> list[str]:
    """At each comma that is outside brackets and quotes."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]


def read_arguments(settings: object, name: str = "settings") -> dict[str, str]:
    """The text of each value in the API's dict of settings, which is the argument `name`."""
    return {key: _text_of(key, value) for key, value in _items(settings, name)}


def read_argument_lists(settings: object) -> dict[str, list[str]]:
    """The same for a sweep, where each key has a list of values."""
    found = {}
    for key, given in _items(settings):
        values = arguments.listed(f"the setting {key}", given, "a list of values")
        found[key] = [_text_of(key, value) for value in values]
    return found


def read_baseline(
    given: Mapping[str, str], settings: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """The values that the others are compared with. Each must be one that the sweep tries."""
    with at("the baseline"):
        for key, value in given.items():
            if not settings:
                raise InputError("the sweep has no settings to compare; give some with --set")
            if key not in settings:
                raise unknown("setting", key, settings)
            if value not in settings[key]:
                raise unknown("value", value, settings[key]).at(key)
        if given and all(len(settings[key]) == 1 for key in given):
            raise InputError(f"{next(iter(given))} has no other value to compare with it")
    return {key: given[key] for key in settings if key in given}


def overrides_of(
    settings: Mapping[str, str], seed: int | None = None, *, as_flags: bool = False
) -> list[Override]:
    """With `as_flags`, errors name the flags of the command line."""
    prefix = "--set" if as_flags else "the setting"
    found = [Override(key, text, f"{prefix} {key}={text}") for key, text in settings.items()]
    if seed is not None:
        found.append(Override("seed", str(seed), f"--seed {seed}" if as_flags else f"seed={seed}"))
    return found


def _items(settings: object, name: str = "settings") -> list[tuple[str, Any]]:
    if settings is None:
        return []
    if not isinstance(settings, Mapping):
        raise arguments.wrong(name, settings, "a dict by keys such as 'flows.call.rate'")
    return [(arguments.text("a setting's key", key), value) for key, value in settings.items()]


def _text_of(key: str, value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | os.PathLike):
        return str(value)
    try:
        return "" if value is None else json.dumps(value, ensure_ascii=False)
    except (TypeError, ValueError, RecursionError):
        wanted = "text, a number, a list or a dict"
        raise arguments.wrong(f"the setting {key}", value, wanted) from None
