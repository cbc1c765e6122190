"""The one place where a user's file becomes text."""

import codecs
import gzip
import os
import zlib
from pathlib import Path

from gridsentry.errors import InputError
from gridsentry.formats.text import code_pages

MOST_BYTES = 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, *, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """Unpack and decode a file, and end its lines with line feeds."""
    return decode(read_bytes(path), path, encoding=encoding, notes=notes)


def decode(
    data: bytes, path: Path, *, encoding: str | None = None, notes: list[str] | None = None
) -> str:
    """A byte-order mark outranks `encoding`. With neither, any guess is added to `notes`."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding and not marked:
        text = _as_stated(data, encoding, path)
    else:
        text, guess = _as_found(data, marked or _unmarked_unicode(data))
        if guess and notes is not None:
            notes.append(f"{path}: {guess}")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path) -> bytes:
    """All of a file, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            size = os.fstat(file.fileno()).st_size
            source = gzip.GzipFile(fileobj=file) if packed else file
            pieces, unpacked = [], 0
            while max(size, unpacked) <= MOST_BYTES and (piece := source.read(2**20)):
                pieces.append(piece)
                unpacked += len(piece)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    if max(size, unpacked) > MOST_BYTES:
        raise InputError(f"{path}: it holds over 1 GiB. Split it into smaller files.")
    return b"".join(pieces)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file starts like that."""
    name = next((name for mark, name in _MARKS if data.startswith(mark)), _unmarked_unicode(data))
    return None if name == "utf-8" else name


def _unmarked_unicode(data: bytes) -> str:
    head = data[:256]
    if b"\0" * 4 not in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if even + odd > len(head) // 3:
            return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _as_stated(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text. State another encoding, or none."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: {encoding!r} is not a text encoding. Name one such as cp1251 or gbk."
        ) from None


def _as_found(data: bytes, unicode: str) -> tuple[str, str]:
    """The text, and what had to be guessed to get it."""
    try:
        return data.decode(unicode), ""
    except UnicodeDecodeError as error:
        first_fault = error.start
    if unicode != "utf-8":
        return data.decode(unicode, "replace"), f"its {unicode} is damaged; \ufffd marks where."
    names = code_pages.names_beyond_ascii(data, first_fault)
    if data.startswith(codecs.BOM_UTF8) or code_pages.is_mostly_utf8(names):
        line = data.count(b"\n", 0, first_fault) + 1
        text = code_pages.decode_with_strays(data)
        return text, f"stray bytes in UTF-8, first on line {line}, were read as cp1252."
    page = code_pages.likeliest_code_page(names)
    return data.decode(page, "replace"), (
        f"it is not UTF-8, and was read as {page}, a guess. "
        "If names look wrong, state the encoding or save it as UTF-8."
    )
