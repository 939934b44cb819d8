"""The comparison finds what would break a user, and lets additions pass."""

import dataclasses

import pytest

from tests.compatibility.compare import breaks
from tests.compatibility.describe import key_types, parameters


def function_breaks(new):
    def old(src, dst, size=100, *, name=None):
        pass

    return breaks({"parameters": parameters(old)}, {"parameters": parameters(new)})


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda source, dst, size=100, *, name=None: 0, "src is gone"),
        (lambda src, dst, size=100: 0, "name is gone"),
        (lambda dst, src, size=100, *, name=None: 0, "src is no longer at position 0"),
        (lambda src, dst, *, size=100, name=None: 0, "size is no longer at position 2"),
        (lambda src, dst, /, size=100, *, name=None: 0, "src can no longer be given by name"),
        (lambda src, dst, size=200, *, name=None: 0, "size had the default 100, and now 200"),
        (lambda src, dst, size=100, *, name: 0, "name had the default None, and now has none"),
        (lambda src, dst, size=100, *, name=None, rate: 0, "rate is new and required"),
    ],
)
def test_a_changed_signature_is_a_break(new, fault):
    assert f"parameters: {fault}" in function_breaks(new)


@pytest.mark.parametrize(
    "new",
    [
        lambda src, dst, size=100, rate=None, *, seed=1, name=None: 0,
        lambda src, dst=None, size=100, name=None: 0,
        lambda src, dst, size=100, *more, name=None, **options: 0,
    ],
)
def test_a_wider_signature_is_no_break(new):
    assert function_breaks(new) == []


def test_the_default_of_a_field_is_what_its_factory_makes():
    @dataclasses.dataclass
    class Example:
        limits: dict = dataclasses.field(default_factory=dict)

    assert parameters(Example) == ["limits={}"]


def test_a_removed_member_and_a_changed_method_are_breaks():
    old = {"attributes": ["name", "path"], "methods": {"stop": [], "wait": ["timeout=60"]}}
    new = {"attributes": ["name", "rate"], "methods": {"wait": ["timeout=5"]}}
    assert breaks(old, new) == [
        "attributes: path is gone",
        "methods: stop is gone",
        "methods: wait: timeout had the default 60, and now 5",
    ]


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        ({"flows": [{"sent": 2.0, "lost": 0}], "seed": 1}, []),
        ({"flows": [{"count": 1}]}, ["keys: flows[].sent is gone"]),
        ({"flows": [{"sent": "1"}]}, ["keys: flows[].sent was number, and is now string"]),
    ],
)
def test_json_may_only_gain_keys(new, faults):
    old = {"flows": [{"sent": 1}]}
    assert breaks({"keys": key_types(old)}, {"keys": key_types(new)}) == faults


def test_changed_flags_are_breaks():
    old = {"--seed": {"default": 1}, "--full": {"default": False}}
    new = {"--seed": {"default": 2}, "--rate": {}, "--quiet": {"default": False}}
    assert breaks({"options": old}, {"options": new}) == [
        "options: --seed: default: was 1, and is now 2",
        "options: --full is gone",
        "options: --rate is new and required",
    ]


def test_an_argument_may_be_renamed_but_not_moved_or_removed():
    old = {"arguments": ["src", "dst"]}
    assert not breaks(old, {"arguments": ["source", "target", "policy=None"]})
    assert breaks(old, {"arguments": ["dst", "src"]})
    assert breaks(old, {"arguments": ["src"]})
