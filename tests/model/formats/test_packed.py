"""Gzipped files and workbooks."""

import bz2
import datetime
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile

import pytest

from qroute import InputError
from qroute.model.formats.traces import read_trace
from qroute.model.network import DELAY
from qroute.model.sources import read_topology
from tests.model.formats import samples
from tests.model.formats.samples import delays, noted, saved, workbook

LINKS = [("src", "dst", "delay_ms"), ("a", "b", 1.234), ("b", 7, 5)]
SHEET = "xl/worksheets/sheet1.xml"


def zipped(parts, compression=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, part in parts.items():
            archive.writestr(zipfile.ZipInfo(name), part, compression, 1)
    return file.getvalue()


def parts_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("name", ["DOT", "BRITE", "SNDLIB", "ATLAS_LINES", "CONTAINERLAB"])
def test_a_gzipped_network(tmp_path, name):
    text = getattr(samples, name)
    packed = read_topology(saved(tmp_path, "n.gz", gzip.compress(text.encode("utf-16"))))
    assert packed.network.links == read_topology(saved(tmp_path, "n", text)).network.links


def test_gzipped_files_find_those_beside_them(tmp_path):
    saved(tmp_path, "n.0000.demands.gz", gzip.compress(samples.REPETITA_DEMANDS.encode()))
    graph = saved(tmp_path, "n.graph.gz", gzip.compress(samples.REPETITA.encode()))
    assert len(read_topology(graph).demands) == 1
    saved(tmp_path, "weights.intra", "a b 7\n")
    latencies = saved(tmp_path, "latencies.intra.gz", gzip.compress(b"a b 2\n"))
    assert read_topology(latencies).network.links[0].cost == 7


def test_the_first_sheet_with_content_is_read_and_named(tmp_path):
    book = workbook(Blank=[], Links=LINKS, Old=[("src", "dst"), ("x", "y")])
    topology = read_topology(saved(tmp_path, "n.xlsx", book))
    assert delays(topology) == {"a-b": 1.234, "7-b": 5}
    assert noted(topology, "sheet 'Links' was read; sheets that were not, 'Blank', 'Old'")


@pytest.mark.parametrize(
    ("number_format", "loss_pct"), [("0%", 7), ("0.00%", 7), ('0.00"%"', 0.07), (r"0.00\%", 0.07)]
)
def test_a_cell_means_what_it_shows(tmp_path, number_format, loss_pct):
    rows = [(), (None, "src", "dst", "loss", "delay"), (None, "a", "b", 0.07, 2500)]
    book = workbook([("D3", number_format), ("E3", '#,##0 "µs"')], Links=rows)
    link = read_topology(saved(tmp_path, "n.xlsx", book)).network.links[0]
    assert (link.loss_pct, link.delay_ms) == (loss_pct, 2.5)


@pytest.mark.parametrize(
    "times",
    [
        (datetime.datetime(2026, 3, 1, 23, 59, 30), datetime.datetime(2026, 3, 2, 0, 1)),
        (datetime.time(0, 0, 0), datetime.time(0, 1, 30)),
        (datetime.timedelta(0), datetime.timedelta(seconds=90)),
    ],
)
def test_demands_and_a_trace_from_workbooks(tmp_path, times):
    saved(tmp_path, "n.xlsx", workbook(Links=LINKS))
    saved(tmp_path, "d.xlsx", workbook(Demands=[("src", "dst", "bandwidth_mbps"), ("a", 7, 2.5)]))
    rows = [("time", *LINKS[0]), (times[0], "a", "b", 3), (times[1], "a", "b", 9)]
    saved(tmp_path, "t.xlsx.gz", gzip.compress(workbook(Trace=rows)))
    topology = read_topology("n.xlsx,demands=d.xlsx", tmp_path)
    assert [(d.dst, d.bandwidth_mbps) for d in topology.demands] == [("7", 2.5)]
    slices, _ = read_trace(["t.xlsx.gz"], None, topology, tmp_path)
    assert [(part.time_s, part.values[0, DELAY]) for part in slices] == [(0, 3), (90, 9)]


def tarred():
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("n.csv"))
    return file.getvalue()


OPEN_DOCUMENT = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}
REFUSED = {
    "sheet 'L': line 3: delay_ms": workbook(L=[LINKS[0], (), ("a", "b", "#REF!")]),
    "formula in C2 has no result": workbook(L=[LINKS[0], ("a", "b", "=1+1")]),
    "no visible sheet": workbook(L=[]),
    "workbook is damaged": zipped({"xl/workbook.xml": "<"}),
    "XML entity": zipped({"xl/workbook.xml": '<!DOCTYPE a [<!ENTITY b "c">]>'.encode("utf-16")}),
    "not compressed as Excel": zipped({"xl/workbook.xml": "<"}, zipfile.ZIP_BZIP2),
    "cut short": gzip.compress(b"src,dst\na,b\n")[:-9],
    "gzip twice": gzip.compress(gzip.compress(b"a")),
    "a zip archive; unpack": zipped({"n.csv": "src,dst"}),
    r"\.ods\); save": zipped(OPEN_DOCUMENT, zipfile.ZIP_STORED),
    r"\.xls\).*; save": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "tar archive; unpack": tarred(),
    "bzip2; unpack": bz2.compress(b"a"),
    "xz; unpack": lzma.compress(b"a"),
    "packet capture": b"\xd4\xc3\xb2\xa1\x02\0\x04\0",
    r"\(pcap\)": b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read_topology(saved(tmp_path, "n", REFUSED[message]))


def with_sheet(rows, strings=b""):
    parts = parts_of(workbook(L=LINKS))
    opening = b' xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
    parts[SHEET] = b'<worksheet%b<dimension ref="A1:XFD1048576"/><sheetData>' % opening
    parts[SHEET] += rows + b"</sheetData></worksheet>"
    parts["xl/sharedStrings.xml"] = b"<sst%b%b</sst>" % (opening, strings)
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = b'<Override PartName="/xl/sharedStrings.xml" ContentType="%b"/></Types>' % kind
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(b"</Types>", listed)
    return zipped(parts)


def test_a_sheets_declared_size_is_not_believed(tmp_path):
    cells = [b'<c t="inlineStr"><is><t>%b</t></is></c>' % word for word in b"src dst a b".split()]
    book = with_sheet(b"<row>%b%b</row><row>%b%b</row>" % tuple(cells))
    assert read_topology(saved(tmp_path, "n.xlsx", book)).network.link_count == 1


BOMBS = {
    "gzip": lambda: gzip.compress(b"a" * (1 << 22)) * 1000,
    "part": lambda: with_sheet(b" " * (65 << 20)),
    "many-strings": lambda: with_sheet(b"", b"<si/>" * 3_000_000),
    "long-string": lambda: with_sheet(
        b'<row><c t="s"><v>0</v></c></row>' * 5000, b"<si><t>%b</t></si>" % (b"a" * (1 << 20))
    ),
    "far-row": lambda: with_sheet(b'<row r="2000000000"><c><v>1</v></c></row>'),
    "far-columns": lambda: with_sheet(b'<row><c r="XFD1"><v>1</v></c></row>' * 50_000),
}
CAPPED = """
import pathlib, resource, sys, time
import openpyxl
from qroute import InputError
from qroute.model.sources import read_topology

in_use = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + (400 << 20),) * 2)
for name in sys.argv[1:]:
    start = time.process_time()
    try:
        read_topology(name)
    except InputError as error:
        print(time.process_time() - start, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_what_expands_too_far_is_refused_quickly_in_little_memory(tmp_path):
    files = [saved(tmp_path, name, make()) for name, make in BOMBS.items()]
    command = [sys.executable, "-c", CAPPED, *files]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    for file, line in zip(files, done.stdout.splitlines(), strict=True):
        assert file in line
        assert "expands too far; the limit" in line
        assert float(line.split()[0]) < 10, line
