"""A small table, such as a meter list, read whole from any kind of file."""

from collections.abc import Callable
from pathlib import Path

from gridsentry.errors import InputError
from gridsentry.formats.recordings.tabular.containers import (
    container_of,
    excel_as_text,
    frames_as_text,
    json_frame,
    parquet_frames,
)
from gridsentry.formats.recordings.tabular.lines import pieces
from gridsentry.formats.text.packing import members
from gridsentry.formats.text.tables import Table, sniff_table

_MOST_BYTES = 2**27


def read_table(path: Path, is_header: Callable[[list[str]], bool], notes: list[str]) -> Table:
    member, *others = members(path)
    if others:
        raise InputError(f"{path}: the zip holds {len(others) + 1} files. Give just the one.")
    kind, text = container_of(member.head(256)), ""
    if kind == "excel":
        text = excel_as_text(member, notes)
    elif kind == "parquet":
        text = frames_as_text(parquet_frames(member))
    else:
        for _, piece in pieces(member, None, notes):
            text += piece.decode()
            if len(text) > _MOST_BYTES:
                raise InputError(
                    f"{path}: it holds over 128 MiB, which is too much for this table."
                )
    if kind == "json":
        text = frames_as_text([json_frame(text, 1, member.label)])
    return sniff_table(text, member.label, is_header)
