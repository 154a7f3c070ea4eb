"""From a path or an open file to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from .errors import ReadError, listed, option, quoted

MAX_BYTES = 2**30

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"PAR1": "Parquet; load it with pandas.read_parquet and pass the DataFrame",
    b"%PDF": "a PDF; export the table as CSV or xlsx",
}
# The byte that surrogateescape hid, read as Windows-1252.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def load(source: str | os.PathLike[str] | IO[Any]) -> bytes | str:
    """The content of a file, unpacked if it is compressed. A workbook stays a zip archive."""
    try:
        if isinstance(source, str | os.PathLike):
            content = _load_path(os.path.expanduser(source))
        else:
            content = _read_limited(source)
    except FileNotFoundError:
        raise ReadError("no such file; the path is missing or misspelt") from None
    except OSError as error:
        raise ReadError(f"cannot be opened: {error.strerror or error}") from None
    except UnicodeError:
        raise ReadError("was opened with the wrong encoding; pass its path instead") from None
    try:
        return content if isinstance(content, str) else _unpack(content)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as e:
        raise ReadError(f"is a damaged or encrypted archive or workbook ({e})") from None


def is_workbook(content: bytes | str) -> bool:
    """Whether what `load` returned is an xlsx file."""
    return isinstance(content, bytes) and content.startswith(b"PK\x03\x04")


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    for magic, description in _BINARY_FORMATS.items():
        if content.startswith(magic):
            raise ReadError(f"is a binary file, {description}")
    encoding = encoding or _marked_encoding(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ReadError(f"unknown encoding {quoted(encoding)}; try cp1252 or utf-16") from None
    except UnicodeError:
        if encoding:
            raise ReadError(
                f"is binary, cut short or not {encoding} text; pass the right {option('encoding')}"
            ) from None
        # Digits are ASCII in every legacy code page, so this guess can only garble names.
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_WESTERN), True
    head = text[:8192]
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", head))
    if controls > max(1, len(head) // 100) or head.count("\0") > 0.9 * len(head):
        raise ReadError("is a binary file, not a table; export it as CSV or xlsx")
    return text, guessed


def _load_path(name: str) -> bytes:
    if not name or "\0" in name:
        raise FileNotFoundError
    path = Path(name)
    if path.is_dir():
        raise ReadError("is a directory; name a file in it")
    _check_size(path.stat().st_size)
    with path.open("rb") as stream:
        return _read_limited(stream)


def _read_limited(stream: IO[Any]) -> Any:
    """Read in pieces, as neither a pipe nor a compressed file tells its size."""
    pieces, size = [stream.read(2**24)], 0
    while pieces[-1]:
        size += len(pieces[-1])
        _check_size(size)
        pieces.append(stream.read(2**24))
    return pieces[0][:0].join(pieces)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ReadError(
            f"is too large: the limit is {MAX_BYTES / 2**30:g} GiB, unpacked; "
            "cut it down to the dates or assets you need"
        )


def _unpack(content: bytes) -> bytes:
    for magic, module in _PACKED.items():
        if content.startswith(magic):
            with module.open(io.BytesIO(content)) as stream:
                return _read_limited(stream)
    if not is_workbook(content):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise ReadError(f"is a binary archive of {listed(names, 3)}; unpack the table you need")
        return archive.read(names[0])


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > 0.6 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.6 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return None
