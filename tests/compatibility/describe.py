"""Describes the installed qroute, as plain values that JSON can hold."""

import contextlib
import dataclasses
import importlib.metadata
import inspect
import json
import shlex
import shutil
from pathlib import Path
from unittest import mock

import pytest
import typer
from scapy.packet import Packet
from typer.testing import CliRunner

import qroute
import qroute.mininet
from qroute.cli.main import app
from qroute.switch.options import option_parser

HERE = Path(__file__).parent
INPUTS = HERE / "inputs"
RELEASES = HERE / "releases"  # a folder for each, numbered from 1

# Only qroute makes objects of the other classes, so their constructors are free to change.
MADE_BY_USERS = ("Demand", "Link", "P4Switch", "Policy", "Reservations", "ShapedLink")
PROTOCOLS = ("__enter__", "__exit__", "__iter__")

RESERVE = "reserve line:3,delay=2ms,bandwidth=10Mbps r0 r2 --rate 1Mbps --burst 4500B"
JSON_COMMANDS = (
    "admit ring:4,delay=10ms,bandwidth=2Mbps admission-demands.csv --bound",
    "algorithms",
    "demo conformance --backend sim --out out",
    "doctor",
    "figure run --plot delay-time --out delay.svg --data delay.csv",
    "init new",
    "path detour.yaml oslo porto --delay 50ms",
    "path detour.yaml oslo porto --delay 1ms",
    "plan too-slow.yaml --table a",
    "report run",
    f"{RESERVE} --deadline 40ms",
    f"{RESERVE} --deadline 1ms",
    "run detour.yaml --backend sim --out out",
    "run too-slow.yaml --backend sim --out out",
    "schema",
    "stf ecmp route.stf",
    "study size --network ring:4 --planner exact --jobs 1 --out out",
    "sweep calls.yaml --set protect=links,routers --seeds 2 --jobs 1 --out out",
    "topo detour.yaml --to links.csv",
    "topo missing.csv",
    "trace detour.yaml --policy voip --from oslo --to porto --fail bern porto",
    "trace too-slow.yaml --policy voip --from a --to b --fail a b",
    "verify too-slow.yaml",
)
JSON_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "number",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


def parameters(function):
    """As they are written in a `def`, without annotations: `["a", "b=1", "*", "c=None"]`."""
    factories = {}
    if dataclasses.is_dataclass(function):
        factories = {field.name: field.default_factory for field in dataclasses.fields(function)}
    words = []
    for parameter in inspect.signature(function).parameters.values():
        starred = any(word.startswith("*") for word in words)
        if parameter.kind == parameter.KEYWORD_ONLY and not starred:
            words.append("*")
        default = parameter.default
        if callable(factories.get(parameter.name)):
            default = factories[parameter.name]()
        words.append(str(parameter.replace(annotation=parameter.empty, default=default)))
        if parameter.kind == parameter.POSITIONAL_ONLY:
            words = [word for word in words if word != "/"] + ["/"]
    return words


def live_objects():
    """An attribute that is set in `__init__` shows only on an object."""
    links = [qroute.Link("a", "b", delay_ms=1, bandwidth_mbps=10)]
    reservations = qroute.Reservations(links, equal_rates=True)
    reservation = reservations.admit("a", "b", rate="1Mbps", burst=1500, deadline="50ms")
    with qroute.start(links, backend="sim") as testbed:
        flow = testbed.start_flow("a", "b", duration=1)
        made = {"Counters": testbed.counters(), "Switch": testbed.switch("a")}
    return made | {"Flow": flow, "Reservation": reservation, "Testbed": testbed}


def member_names(cls, example):
    names = set(getattr(example, "__dict__", ()))
    for base in cls.__mro__:
        if base.__module__.startswith("qroute"):
            names.update(vars(base))
            names.update(inspect.get_annotations(base))
    if issubclass(cls, Packet):
        names -= {"aliastypes", "fields_desc", "payload_guess"}  # scapy's own bookkeeping
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def layer_fields(layer):
    fields = {}
    offset = 0
    for field in layer.fields_desc:
        width = round(field.sz * 8)
        if field.name == "reserved":
            fields[field.name] = "spare bits"  # new fields may take some
        else:
            fields[field.name] = f"{width} bits at {offset}, default {field.default}"
        offset += width
    return fields


def describe_class(name, cls, example):
    """Fields and properties are both attributes, since a caller reads them alike."""
    described = {"attributes": [], "methods": {}}
    for member in member_names(cls, example):
        value = getattr(cls, member, None)
        if member in PROTOCOLS:
            described["attributes"].append(member)  # only Python calls these
        elif inspect.isfunction(value) or inspect.ismethod(value):
            described["methods"][member] = [word for word in parameters(value) if word != "self"]
        else:
            described["attributes"].append(member)
    if name in MADE_BY_USERS:
        described["parameters"] = parameters(cls)
    if issubclass(cls, Exception):
        described["bases"] = [base.__name__ for base in cls.__mro__[1:-1]]
    if issubclass(cls, Packet):
        described["fields"] = layer_fields(cls)
    return {key: value for key, value in described.items() if value}


def api():
    examples = live_objects()
    described = {}
    for name in qroute.__all__:
        value = getattr(qroute, name)
        if inspect.isclass(value):
            described[name] = describe_class(name, value, examples.get(name))
        elif callable(value):
            described[name] = {"parameters": parameters(value)}
    return described


def mininet_classes():
    return {
        name: describe_class(name, getattr(qroute.mininet, name), None)
        for name in qroute.mininet.__all__
    }


def modules():
    return {name: getattr(qroute, name).__module__ for name in qroute.__all__}


def describe_command(command):
    described = {"arguments": [], "options": {}}
    for parameter in command.params:
        default = parameter.default
        if isinstance(default, Path):
            default = str(default)
        if parameter.param_type_name == "argument":
            word = parameter.name if parameter.required else f"{parameter.name}={default!r}"
            described["arguments"].append(word)
            continue
        option = {"takes": "nothing" if parameter.is_flag else "a value"}
        if parameter.multiple:
            option["repeats"] = True
        if not parameter.required:
            option["default"] = default
        for flag in parameter.opts + parameter.secondary_opts:
            described["options"][flag] = option
    return described


def commands():
    group = typer.main.get_command(app)
    described = {"qroute": describe_command(group)}
    for name, command in group.commands.items():
        described[name] = describe_command(command)
    return described


def switch_options():
    """Those of `qroute_switch_grpc`. One that is only accepted today may get a default later."""
    return {
        flag: "nothing" if action.nargs == 0 else "a value"
        for action in option_parser()._actions
        for flag in action.option_strings
    }


def scenario_keys(folder):
    """Every key that a scenario may have, at any depth, such as `flows[].rate`."""
    schema = json.loads(invoke("schema", folder)[1])

    def keys_in(node, path):
        if not isinstance(node, dict):
            return
        if "$ref" in node:
            yield from keys_in(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        for choice in (*node.get("anyOf", ()), *node.get("oneOf", ()), *node.get("allOf", ())):
            yield from keys_in(choice, path)
        yield from keys_in(node.get("items"), f"{path}[]")
        yield from keys_in(node.get("additionalProperties"), f"{path}.*")
        for key, value in node.get("properties", {}).items():
            yield f"{path}.{key}".lstrip(".")
            yield from keys_in(value, f"{path}.{key}")

    return sorted(set(keys_in(schema, "")))


def pytest_plugin():
    [entry] = importlib.metadata.entry_points(group="pytest11", name="qroute")
    plugin = entry.load()
    spy = mock.Mock()
    plugin.pytest_addoption(spy)
    plugin.pytest_configure(spy)
    described = {"options": {}, "marks": []}
    for method, values, keywords in spy.mock_calls:
        if method.endswith("addoption"):
            described["options"][values[0]] = {
                "default": keywords.get("default"),
                "choices": list(keywords.get("choices", ())),
            }
        elif method == "addinivalue_line":
            described["marks"].append(values[1].partition("(")[0])
    fixture_type = type(pytest.fixture(lambda: None))
    described["fixtures"] = [
        name for name, value in vars(plugin).items() if isinstance(value, fixture_type)
    ]
    return described


def snapshots():
    """What each release offered, by its number."""
    paths = sorted(RELEASES.glob("*/snapshot.json"))
    return {path.parent.name: json.loads(path.read_text()) for path in paths}


def invoke(line, folder, release="1"):
    """Run a command in `folder`, beside copies of the inputs and of a release's run.

    Returns its status and output. It runs in this process, because starting Python takes longer
    than most commands.
    """
    shutil.copytree(INPUTS, folder, dirs_exist_ok=True)
    shutil.copytree(RELEASES / release / "run", folder / "run", dirs_exist_ok=True)
    shutil.copy(RELEASES / "1" / "scenarios" / "admission-demands.csv", folder)
    # With no tool to find, `doctor` answers alike on every machine.
    environment = {"PATH": str(folder)} if line.startswith("doctor") else None
    with contextlib.chdir(folder):
        try:
            done = CliRunner().invoke(
                app, shlex.split(line), env=environment, catch_exceptions=False
            )
        except qroute.QrouteError as error:
            return error.exit_status, ""
    return done.exit_code, done.stdout


def typed_keys(value, path=""):
    """Every nested key with its JSON type, such as `("flows[].sent", "number")`."""
    if path:
        yield path, JSON_TYPES[type(value)]
    if isinstance(value, dict):
        for key, item in value.items():
            yield from typed_keys(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list):
        for item in value:
            yield from typed_keys(item, f"{path}[]")


def key_types(value):
    """The items of an array may differ, so a key can have several types: `null|number`."""
    types = {}
    for path, kind in typed_keys(value):
        types.setdefault(path, set()).add(kind)
    return {path: "|".join(sorted(kinds)) for path, kinds in types.items()}


def json_output(line, folder):
    status, text = invoke(f"{line} --json", folder)
    printed = json.loads(text) if text else {}
    if line == "schema":
        # A schema can be laid out in many ways. Only the keys of a scenario are a promise.
        printed = {"properties": {key: {} for key in printed["properties"]}}
    if line == "algorithms":
        # These keys are data: a new algorithm may use a parameter's name with another type.
        for algorithm in printed["algorithms"]:
            algorithm["parameters"].clear()
    return {"status": status, "keys": key_types(printed)}


def scenario_outcome(release, name):
    result = qroute.run(RELEASES / release / "scenarios" / name, backend="sim")
    return {"passed": result.passed, "sent": {flow.name: flow.sent for flow in result.flows}}


def overlay_ports(release, folder):
    """What `qroute router --show` lists for each switch of a release's overlay, row by row."""
    shutil.copytree(RELEASES / release / "maps", folder, dirs_exist_ok=True)
    ports = {}
    for switch_name in "abc":
        status, text = invoke(f"router overlay.yaml {switch_name} --show", folder)
        assert status == 0
        ports[switch_name] = [" ".join(line.split()) for line in text.splitlines()]
    return ports
