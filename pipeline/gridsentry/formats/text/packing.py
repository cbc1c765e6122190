"""Opening a file that may be gzipped or zipped, without unpacking it whole."""

import gzip
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from gridsentry.errors import InputError

# Real readings pack by 3 to 30 times. Past the first 64 MiB, refuse what packs by more than this.
MOST_RATIO = 200
_ANY_RATIO_BYTES = 2**26
_OFFICE_MARK = "[Content_Types].xml"
_DAMAGE = (gzip.BadGzipFile, zipfile.BadZipFile, EOFError, zlib.error, NotImplementedError)


@dataclass(frozen=True)
class Member:
    """A file, or one inside a zip. `label` names it in messages."""

    path: Path
    inner: str | None = None

    @property
    def label(self) -> str:
        return f"{self.path}/{self.inner}" if self.inner else str(self.path)

    @contextmanager
    def open(self) -> Iterator[Callable[[int], bytes]]:
        """Gives a function that reads so many unpacked bytes."""
        try:
            with self.path.open("rb") as file:
                source: IO[bytes] | gzip.GzipFile = file
                if self.inner:
                    source = self._in_zip(zipfile.ZipFile(file))
                elif file.peek(2)[:2] == b"\x1f\x8b":
                    source = gzip.GzipFile(fileobj=file)

                def read(size: int) -> bytes:
                    data = source.read(size)
                    if source is not file and source.tell() > _ANY_RATIO_BYTES:
                        self._check_ratio(source.tell(), file.tell())
                    return data

                yield read
        except _DAMAGE as error:
            kind = "zip" if self.inner else "gzip"
            raise InputError(
                f"{self.label}: the {kind} data is damaged ({error}). Copy it again."
            ) from None
        except OSError as error:
            raise InputError(f"{self.label}: {error.strerror}. Check the path.") from None

    def _in_zip(self, archive: zipfile.ZipFile) -> IO[bytes]:
        entry = archive.getinfo(self.inner or "")
        if entry.flag_bits & 1:
            raise InputError(f"{self.label}: it has a password. Unpack it first.")
        if entry.file_size > _ANY_RATIO_BYTES:
            self._check_ratio(entry.file_size, entry.compress_size)
        return archive.open(entry)

    def _check_ratio(self, unpacked: int, packed: int) -> None:
        if unpacked > MOST_RATIO * packed:
            raise InputError(
                f"{self.label}: it unpacks to over {MOST_RATIO} times its size. If that is right,"
                " unpack it first."
            )

    def head(self, size: int) -> bytes:
        with self.open() as read:
            return read(size)


def members(path: Path) -> list[Member]:
    """A zip's files, or else the file itself. A workbook is a zip too, and is left whole."""
    if not Member(path).head(4).startswith(b"PK\x03\x04"):
        return [Member(path)]
    try:
        with zipfile.ZipFile(path) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    except (*_DAMAGE, OSError, ValueError) as error:
        raise InputError(f"{path}: the zip data is damaged ({error}). Copy it again.") from None
    if _OFFICE_MARK in names or "mimetype" in names:
        return [Member(path)]
    kept = [name for name in sorted(names) if not is_clutter(PurePosixPath(name).parts)]
    if not kept:
        raise InputError(f"{path}: the zip holds no file.")
    return [Member(path, name) for name in kept]


def is_clutter(parts: tuple[str, ...]) -> bool:
    """What an operating system or a spreadsheet leaves beside the files."""
    return any(p.startswith((".", "~$", "__MACOSX")) or p.lower() == "thumbs.db" for p in parts)
