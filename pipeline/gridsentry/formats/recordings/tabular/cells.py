"""A table's cells, a batch at a time, before anything is known of what they mean."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pandas as pd

from gridsentry.errors import InputError
from gridsentry.formats.recordings.reading import ReadOptions, Tally
from gridsentry.formats.recordings.tabular.containers import (
    container_of,
    excel_as_text,
    json_frame,
    parquet_frames,
)
from gridsentry.formats.recordings.tabular.dates import is_date
from gridsentry.formats.recordings.tabular.headings import name_and_value
from gridsentry.formats.recordings.tabular.lines import pieces
from gridsentry.formats.recordings.tabular.numbers import decimal_mark
from gridsentry.formats.recordings.tabular.plain import plain_frame
from gridsentry.formats.text.packing import Member
from gridsentry.formats.text.tables import Table, sniff_table, tidy

MOST_COLUMNS = 200_000

_HEAD_LINES = 400
# The quick reader must be compiled or loaded, which pays only in a large file's later pieces.
_LEAST_QUICK_BYTES = 2**23
_STARTS_AS_DATA = re.compile(r"[-+]?[.,]?\d")


@dataclass(frozen=True, eq=False)
class Cells:
    """A batch of a table's rows, not yet interpreted.

    `frame` has a column for each of `header`, by position, and `where` names its index.

    `decimal` is "point" or "comma", or None where the file has not shown which.
    """

    header: list[str]
    frame: pd.DataFrame
    where: str
    decimal: str | None = "point"
    units: list[str] = field(default_factory=list)
    has_header: bool = True


def cells_of_frame(frame: pd.DataFrame, where: str, decimal: str | None = "point") -> Cells:
    header = [tidy(str(name)) for name in frame.columns]
    _check_width(len(header), where)
    return Cells(header, frame.set_axis(range(len(header)), axis=1), where, decimal)


def read_cells(
    member: Member, is_header: Callable[[list[str]], bool], options: ReadOptions, tally: Tally
) -> Iterator[Cells]:
    kind, label = container_of(member.head(256)), member.label
    notes: list[str] = []
    if kind == "parquet":
        yield from (
            cells_of_frame(f, f"{label}, row", options.decimal) for f in parquet_frames(member)
        )
    elif kind == "json":
        for line, piece in pieces(member, options.encoding, notes):
            frame = json_frame(piece.decode(), line, label)
            yield cells_of_frame(frame, f"{label}, line", options.decimal)
    elif kind == "excel":
        text = iter([(1, excel_as_text(member, notes).encode())])
        yield from _delimited(text, label, is_header, options, tally)
    else:
        yield from _delimited(
            pieces(member, options.encoding, notes), label, is_header, options, tally
        )
    for note in notes:
        tally.note(note)


def _check_width(columns: int, where: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{where} 1: there are {columns:,} columns, and the limit is {MOST_COLUMNS:,}."
            " Give rows of time, id and value."
        )


def _delimited(
    text: Iterator[tuple[int, bytes]],
    label: str,
    is_header: Callable[[list[str]], bool],
    options: ReadOptions,
    tally: Tally,
) -> Iterator[Cells]:
    first, where = next(text, (1, b""))[1], f"{label}, line"
    head = first[: max(2**18, first.find(b"\n", 2**18) + 1)].split(b"\n", _HEAD_LINES)[:_HEAD_LINES]
    table = sniff_table(b"\n".join(head).decode(errors="replace"), label, is_header)
    header, line, units = table.header, table.first_line, list[str]()
    _check_width(len(header), where)
    rows = list(table.rows())
    has_header = is_header(header) or not (_is_data(header) and _STARTS_AS_DATA.match(header[-1]))
    if not has_header:
        header, line = [f"column {at + 1}" for at in range(len(header))], line - 1
    # Historians put units, and perhaps descriptions, between the header and the data.
    for number, row in itertools.islice(itertools.takewhile(lambda r: not _is_data(r[1]), rows), 3):
        line, units = (
            number + 1,
            min(filter(None, [units, row]), key=lambda cells: len("".join(cells))),
        )
    tally.skipped["title lines"] += sum(
        bool(raw.strip(b" ,;\t")) for raw in head[: table.first_line - 2]
    )
    units = [unit.strip("()[]") for unit in units + [""] * len(header)][: len(header)]
    decimal = options.decimal or decimal_mark((c for _, row in rows for c in row), table.separator)
    body = b"".join(first.split(b"\n", line - 1)[line - 1 :])
    for number, piece in itertools.chain([(line, body)], text):
        if piece and not piece.isspace():
            part = Table(label, table.separator, header, "", number)
            frame = _parse(piece, part, decimal, tally, is_first=piece is body)
            yield Cells(header, frame, where, decimal, units, has_header)


def _is_data(row: list[str]) -> bool:
    numeric = sum(bool(_STARTS_AS_DATA.match(cell)) for cell in row)
    return numeric >= min(2, sum(map(bool, row))) or any(map(is_date, filter(None, row[:50])))


def _parse(
    piece: bytes, table: Table, decimal: str | None, tally: Tally, *, is_first: bool
) -> pd.DataFrame:
    """The rows that hold anything, indexed by line number."""
    width, comma = len(table.header), decimal == "comma" and table.separator != ","
    # A search for one byte is many times faster than one for two.
    if b"#" in piece and (piece.startswith(b"#") or b"\n#" in piece):
        piece, remarks = re.subn(rb"(?m)^#.*$", b"", piece)
        tally.skipped["remark lines"] += remarks
    piece = _without_cut_line(piece, table, tally)
    # A tag such as 0012 or 1.10 is no number.
    names = (name_and_value(table.header) or ())[:1]
    if not is_first and len(piece) >= _LEAST_QUICK_BYTES and table.separator in ",;\t|":
        quick = plain_frame(piece, width, table.separator, "," if comma else ".", names)
        if quick is not None:
            quick.index += table.first_line
            return _without_empty_rows(quick)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(piece),
                sep=table.separator,
                decimal="," if comma else ".",
                names=range(width + 1),
                index_col=False,
                dtype=dict.fromkeys(names, str) or None,
                low_memory=False,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning, OverflowError):
        frame = None
    if frame is None or frame.pop(width).notna().any():
        rows = table.with_body(piece.decode()).rows()
        line = next((line for line, row in rows if any(row[width:])), table.first_line)
        raise InputError(
            f"{table.path}, line {line}: the row does not fit the header's {width} columns."
            " Look for a stray separator or quote."
        )
    frame.index += table.first_line
    if frame[width - 1].isna().any():
        _note_short_rows(piece, table, tally)
    return _without_empty_rows(frame)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame.notna().to_numpy().any(axis=1)] if frame[0].isna().any() else frame


def _without_cut_line(piece: bytes, table: Table, tally: Tally) -> bytes:
    """A last line that stops short, with no line end, may stop in the middle of a number."""
    end = piece.rfind(b"\n")
    last = piece[end + 1 :]
    if end > 0 and last.strip() and last.count(table.separator.encode()) < len(table.header) - 1:
        tally.skipped["footer lines"] += 1
        tally.note(f"{table.path}: skipped the last line, {last[:40].decode(errors='replace')!r}.")
        return piece[:end]
    return piece


def _note_short_rows(piece: bytes, table: Table, tally: Tally) -> None:
    mark, least = table.separator.encode(), len(table.header) - 1
    lines = enumerate(piece.split(b"\n"), table.first_line)
    short = (n for n, line in lines if 1 < line.count(mark) < least and line.strip(mark + b" "))
    if line := next(short, None):
        tally.note(
            f"{table.path}, line {line}: the row has fewer cells than the header. Its last ones"
            " count as empty; if a separator is missing, the others are misplaced."
        )
