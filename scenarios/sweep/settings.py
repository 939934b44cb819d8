"""Other values for a scenario's keys, as the command line and the API give them."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qroute.model import arguments
from qroute.scenarios.document import Override
from qroute.support.errors import InputError

# A quoted text counts only where a value may start, so that O'Hare is a plain name.
_TOKEN = re.compile(r"""(?<![^\s,\[{:])(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


def read_flags(flags: Iterable[str]) -> dict[str, str]:
    """The text of each `--set KEY=VALUE`, by its key."""
    settings: dict[str, str] = {}
    for flag in flags:
        key, equals, text = map(str.strip, flag.partition("="))
        if not key or not equals:
            raise InputError(f"--set {flag}: write KEY=VALUE, such as duration=5s")
        if key in settings:
            raise InputError(f"--set {flag}: {key} is set twice")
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


def read_arguments(settings: object) -> dict[str, str]:
    """The text of each value in the API's dict of settings."""
    return {key: _text_of(key, value) for key, value in _items(settings)}


def read_argument_lists(settings: object) -> dict[str, list[str]]:
    """The same for a sweep, where each key has a list of values."""
    found = {}
    for key, given in _items(settings):
        values = arguments.listed(f"the setting {key}", given, "a list of values")
        found[key] = [_text_of(key, value) for value in values]
    return found


def overrides_of(
    settings: Mapping[str, str], seed: int | None = None, *, as_flags: bool = False
) -> list[Override]:
    """With `as_flags`, errors name the flags of the command line."""
    prefix = "--set" if as_flags else "the setting"
    found = [Override(key, text, f"{prefix} {key}={text}") for key, text in settings.items()]
    if seed is not None:
        found.append(Override("seed", str(seed), f"--seed {seed}" if as_flags else f"seed={seed}"))
    return found


def _items(settings: object) -> list[tuple[str, Any]]:
    if settings is None:
        return []
    if not isinstance(settings, Mapping):
        raise arguments.wrong("settings", settings, "a dict by keys such as 'flows.call.rate'")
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
