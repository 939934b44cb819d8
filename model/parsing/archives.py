"""Unpacks gzip and zip within a limit, and names the binary formats that are not read."""

import gzip
import io
import re
import zipfile
import zlib

from qroute.support.errors import InputError

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_CHUNK = 1 << 20
_UNPACK = "unpack it, or compress the one file with gzip"
_SAVE = "save the sheet as .xlsx or CSV"
_NOT_READ = {
    rb"\x1f\x8b": "compressed with gzip twice; unpack it once",
    rb"\xd0\xcf\x11\xe0": f"an old Excel workbook (.xls), or one with a password; {_SAVE}",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": f"an OpenDocument file (.ods); {_SAVE}",
    rb"PK\x05\x06": "an empty zip archive",
    rb"BZh[1-9]1AY&SY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ\x00": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd; {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive; {_UNPACK}",
    rb".{257}ustar(\x00|  \x00)": f"a tar archive; {_UNPACK}",
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.{4}(M<\+|\x1a\+<)": (
        "a packet capture (pcap); write the links that it measured as a CSV of src,dst,delay_ms"
    ),
}


def refuse_binary(data: bytes, name: str) -> None:
    """Raise `InputError`, with what to do, for a binary format that we know and do not read."""
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, data, re.DOTALL):
            raise InputError(f"this is {what}")
    # Packet Tracer encrypts its files, so only their names tell them.
    if name.lower().endswith((".pkt", ".pka", ".pkz")) and re.search(rb"[\0-\x08]", data[:4096]):
        raise InputError(
            "this is a Packet Tracer file, which is encrypted; "
            "write its links as a CSV of src,dst,delay_ms"
        )


def too_large(limit: int) -> InputError:
    """The error for a file that is small only while it is packed."""
    return InputError(f"the file expands too far; the limit is {limit >> 20} MiB")


def gunzip(data: bytes, limit: int) -> bytes:
    """It is measured first, so that one beyond the limit takes no memory."""
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(_CHUNK):
                if file.tell() > limit:
                    raise too_large(limit)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged or cut short: {error}") from None


def unzip_workbook(data: bytes, limit: int) -> dict[str, bytes]:
    """The parts of an .xlsx file, by name. Any other zip archive is refused."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_workbook(archive.namelist())
            members = archive.infolist()
            if sum(member.file_size for member in members) > limit:
                raise too_large(limit)
            return {member.filename: _part(archive, member) for member in members}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError) as error:
        raise InputError(f"the workbook or zip archive is damaged: {error}") from None


def _require_workbook(names: list[str]) -> None:
    if "xl/workbook.bin" in names:
        raise InputError(f"this is a binary Excel workbook (.xlsb); {_SAVE}")
    if not any(name.startswith("xl/") for name in names):
        raise InputError(f"this is a zip archive; {_UNPACK}")


def _part(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Only deflate, read by size, stops expanding at the size that the archive declares."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"the workbook is not compressed as Excel does it; {_SAVE} again")
    with archive.open(member) as file:
        return file.read(member.file_size)
