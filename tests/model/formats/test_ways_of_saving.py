"""However a file was saved, it gives the clean file's result, or a message with the cause."""

import re

import numpy as np
import pytest

from qroute import InputError
from qroute.model.sources import read_topology
from qroute.scenarios.loader import load_scenario
from tests.model.formats.samples import saved

LINKS = """\
src,dst,delay_ms,loss_pct,bandwidth_mbps
São Paulo,NO,5.5,0.1,1000
NO,1,12.25,0,2.5
"""
TRACE = """\
src,dst,delay_ms,loss_pct,bandwidth_mbps,time_s
São Paulo,NO,5.5,0.1,1000,0
NO,1,12.25,0,2.5,1.5
"""
SCENARIO = """\
topology:
  - {src: São Paulo, dst: NO, delay: 5.5ms, loss: 0.1%, bandwidth: 1Gbps}
  - {src: NO, dst: 1, delay: 12.25ms}
flows:
  - {from: São Paulo, to: 1, policy: voip}
"""


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


ANY_FILE = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("ã", "a\u0303"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "no last newline": str.rstrip,
}
TABLES = ANY_FILE | {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "header case and spaces": header(lambda line: line.upper().replace(",", " , ")),
    "common names": header(
        lambda line: line.replace("src,dst,delay_ms", "Source,Target,Latency (ms)")
    ),
    "a title": lambda text: "Our links, as of March\n\n" + text,
    "Excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "rows of empty cells": lambda text: text + ",,,,\n,,,,\n",
    "an empty column": lambda text: text.replace("\n", ",\n"),
    "units in cells": lambda text: text.replace("5.5,0.1,1000", "5500 µs,0.1%,1 Gbps"),
    "thousands": lambda text: text.replace("1000", '"1,000"'),
}
SCENARIOS = ANY_FILE | {
    "spaces before units": lambda text: text.replace("ms", " ms").replace("Gbps", " Gbit/s"),
    "a title as a comment": lambda text: "# Our links\n---\n" + text,
}


def links(folder, content):
    return read_topology(saved(folder, "links.csv", content)).network.links


def trace(folder, content):
    saved(folder, "trace.csv", content)
    events = load_scenario(saved(folder, "s.yaml", SCENARIO + "replay: trace.csv")).events
    return [(e.at_s, *(np.nan_to_num(a, nan=-1).tolist() for a in e.arguments)) for e in events]


def scenario(folder, content):
    loaded = load_scenario(saved(folder, "s.yaml", content))
    return loaded.network.links, loaded.flows


@pytest.mark.parametrize(
    ("read", "clean", "change"),
    [
        pytest.param(read, clean, change, id=f"{read.__name__}, {way}")
        for read, clean, ways in (
            (links, LINKS, TABLES),
            (trace, TRACE, TABLES),
            (scenario, SCENARIO, SCENARIOS),
        )
        for way, change in ways.items()
    ],
)
def test_the_same_result(tmp_path, read, clean, change):
    assert change(clean) != clean
    assert read(tmp_path, change(clean)) == read(tmp_path, clean) != []


@pytest.mark.parametrize(("read", "clean"), [(links, LINKS), (trace, TRACE)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.replace("5.5", "5,5"), "line 2: the row has . cells.*needs quotes"),
        (lambda t: t.replace("5.5", "-5.5"), "line 2: delay_ms is -5.5"),
        (lambda t: t.replace("5.5", "inf"), "line 2: delay_ms is inf"),
        (lambda t: t.replace("0.1", "101"), "line 2: loss_pct is 101"),
        (lambda t: t.replace("5.5", "5 Mbps"), "line 2: delay_ms: '5 Mbps' has the unit"),
        (lambda t: t.replace("delay_ms", "dealy_ms"), "line 1: .*did you mean 'delay_ms'"),
        (lambda t: t.replace("São Paulo", "Москва").encode("cp1251"), "line 2: .*not UTF-8"),
        (lambda t: t.replace("NO,1", '"NO,1'), "line 3: a quotation mark is never closed"),
        (
            lambda t: re.sub(r"\.\d+", "", t).replace(",", ";").replace("1000", "1,000"),
            "line 2: bandwidth_mbps: '1,000' may be a decimal or a number in the thousands",
        ),
    ],
)
def test_a_table_that_is_wrong_or_ambiguous(tmp_path, read, clean, change, message):
    with pytest.raises(InputError, match=rf"\.csv: {message}"):
        read(tmp_path, change(clean))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.5ms", "5,5ms", "line 2: .*decimal point"),
        ("5.5ms", '"5,5ms"', "line 2: .*decimal point"),
        ("  - {from", "\t- {from", "line 5: .*tab"),
        ("flows:", "Flows:", "line 4: .*did you mean 'flows'"),
        ("topology:", "Our links\ntopology:", "line 2: "),
    ],
)
def test_a_scenario_that_is_not_what_yaml_means(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"s\.yaml: {message}"):
        scenario(tmp_path, SCENARIO.replace(old, new))


def test_a_code_page_can_be_named(tmp_path):
    path = saved(tmp_path, "n.csv", "src,dst\nМосква,Тверь\n".encode("cp1251"))
    assert read_topology(f"{path},encoding=cp1251").network.routers == ("Москва", "Тверь")
