"""Find a record's configuration and data, in a pair of files or in one .cff."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from gridsentry.errors import InputError
from gridsentry.formats.recordings.comtrade.lines import Lines
from gridsentry.formats.text.decoding import decode, read_bytes

MOST_CONFIG_BYTES = 4 * 2**20

# "--- file type: DAT BINARY: 4214 ---", from writers that drop the colons and some dashes too.
_SECTION = re.compile(
    rb"-- {0,9}file type[ :]{0,9}(CFG|INF|HDR|DAT)\b([^\r\n]{0,80})(\r\n|\n|\r|\Z)", re.IGNORECASE
)


@dataclass(frozen=True)
class Data:
    """The bytes of a record's samples, and where they stand, for messages."""

    content: bytes
    path: Path
    first_line: int = 1


def is_comtrade(path: Path | str) -> bool:
    return Path(path).suffix.lower() in (".cfg", ".dat", ".cff")


def open_record(path: Path, encoding: str | None, notes: list[str]) -> tuple[Lines, Data]:
    if not is_comtrade(path):
        raise InputError(f"{path}: this is not a COMTRADE file. Name a .cfg, .dat or .cff file.")
    content = read_bytes(path)
    kind, first_line = path.suffix.lower(), 1
    if kind == ".cff":
        config, first_line, data = _sections(content, path, notes)
    elif kind == ".dat":
        data = Data(content, path)
        path = _beside(path, ".cfg")
        config = read_bytes(path)
    else:
        config, data_path = content, _beside(path, ".dat")
        data = Data(read_bytes(data_path), data_path)
    if len(config) > MOST_CONFIG_BYTES:
        raise InputError(f"{path}: the configuration is over 4 MiB. Check that it is COMTRADE.")
    return Lines(decode(config, path, encoding=encoding, notes=notes), path, first_line), data


def _beside(path: Path, suffix: str) -> Path:
    """The other file of a pair, whose name may differ in letter case."""
    for exact in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if exact.is_file():
            return exact
    wanted = path.with_suffix(suffix).name
    found = [other for other in path.parent.glob("*") if other.name.lower() == wanted.lower()]
    if len(found) != 1:
        raise InputError(f"{path}: its other half, {wanted}, is missing. Put both in one folder.")
    return found[0]


def _sections(content: bytes, path: Path, notes: list[str]) -> tuple[bytes, int, Data]:
    """The configuration, the number of its first line, and the data."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode(content, path, notes=notes).encode()
    config, first_line = None, 1
    opened = None
    for heading in _SECTION.finditer(content):
        if opened:
            config = content[opened.end() : heading.start()].rstrip(b"- ")
            first_line = content.count(b"\n", 0, opened.end()) + 1
        kind = heading[1].upper()
        opened = heading if kind == b"CFG" and config is None else None
        if kind == b"DAT" and config is not None:
            size = re.search(rb": *([1-9]\d*)", heading[2])
            binary = size and b"ASCII" not in heading[2].upper()
            end = heading.end() + int(size[1]) if size and binary else len(content)
            if extra := len(content[end:].strip(b"\r\n\x1a\0")):
                notes.append(f"{path}: {extra:,} bytes after the DAT section were skipped.")
            data_line = content.count(b"\n", 0, heading.end()) + 1
            return config, first_line, Data(content[heading.end() : end], path, data_line)
    missing = "CFG" if config is None and opened is None else "DAT"
    raise InputError(f"{path}: it has no line '--- file type: {missing} ---'. Export it again.")
