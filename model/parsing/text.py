"""Reads a file's text, however it was saved."""

import codecs
import io
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from qroute.model.parsing import archives
from qroute.model.parsing.workbook import read_workbook
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once
from qroute.support.progress import log

MAX_BYTES = 256 << 20
MAX_DEPTH = 32  # of nesting, in every format
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,99}encoding=["']([\w-]+)""")
# Western text has few accented letters in a row, and no symbols inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿµ°–—‘’“”€\xa0]")


class Content(NamedTuple):
    """A file's text, and what else the user should know of it."""

    text: str
    sheet: str = ""  # for errors, such as "sheet 'Links'"
    notes: tuple[tuple[str, int], ...] = ()  # each with its count


def too_deep() -> InputError:
    """The error for a file that is nested beyond the limit."""
    return InputError(f"nesting is too deep; the limit is {MAX_DEPTH} levels")


def read_text(path: Path, encoding: str | None = None) -> str:
    """As `read_content`, with its notes sent to the log."""
    content = read_content(path, encoding)
    for what, count in content.notes:
        log.warning("%s: %s: %d", path.name, what, count)
    return content.text


@read_once
def read_content(path: Path, encoding: str | None = None) -> Content:
    """Unpacked, and with plain line ends. The caller puts the path before any error."""
    data = _read_bytes(path)
    if data.startswith(archives.GZIP):
        data = archives.gunzip(data, MAX_BYTES)
    archives.refuse_binary(data, path.name)
    if not data.startswith(archives.ZIP):
        return Content(_tidy(_decode(data, encoding, path.name)))
    text, title, others = read_workbook(data)
    listed = ", ".join(map(repr, others[:12]))
    note = f"sheet {title!r} was read; sheets that were not, {listed} (to read one, move it first)"
    return Content(_tidy(text), f"sheet {title!r}", ((note, len(others)),) if others else ())


@read_once
def plain_or_gzipped(path: Path) -> Path | None:
    """The file of this name that exists, with `.gz` or without."""
    name = path.name.removesuffix(".gz")
    return next(
        filter(os.path.isfile, (path, path.parent / name, path.parent / f"{name}.gz")), None
    )


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if large else file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from None
    if large or len(data) > MAX_BYTES:
        raise InputError(f"the file is too large; the limit is {MAX_BYTES >> 20} MiB")
    return data


def _tidy(text: str) -> str:
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line}: there is a NUL byte, so this is not text")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes, encoding: str | None, name: str) -> str:
    encoding = next((e for mark, e in _MARKS if data.startswith(mark)), encoding)
    if not encoding and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if not encoding and (declared := _DECLARED.match(data)) and b"16" not in declared[1]:
        encoding = declared[1].decode()
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    western = data.decode("cp1252", "replace")
    mixed = not data.decode("utf-8", "ignore").isascii()
    if encoding or mixed or _NOT_WESTERN.search(western):
        line = data.count(b"\n", 0, start) + 1
        raise InputError(
            f"line {line}: this is not {encoding or 'UTF-8'} text; save the file as UTF-8, or, "
            "for a topology or a trace, add its code page to the name, as in ,encoding=cp1251"
        )
    log.warning("%s: not UTF-8, so read as Windows-1252 (set with ,encoding=NAME)", name)
    return western


def read_pem(path: Path) -> bytes:
    """A certificate or a key. Raises `InputError` with the file's name."""
    with at(path):
        if "-----BEGIN " not in (text := read_text(path)):
            raise InputError("this is not a PEM file")
    return text.encode()
