"""Saved state: a tree of plain values and arrays, stored without pickle."""

import hashlib
import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np

State = dict[str, Any]

_ARRAY = "$array"


def pack(state: State) -> bytes:
    """An `.npz` archive: the tree as JSON, and each of its arrays as a member."""
    arrays: dict[str, Any] = {}

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"{type(value).__name__} cannot be saved")
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    tree = json.dumps(state, default=set_aside).encode()
    archive = io.BytesIO()
    np.savez(archive, tree=np.frombuffer(tree, np.uint8), **arrays)
    return archive.getvalue()


def unpack(data: bytes) -> State:
    """Raises ValueError when the data is damaged."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            state: State = json.loads(
                archive["tree"].tobytes(),
                object_hook=lambda node: archive[node[_ARRAY]] if _ARRAY in node else node,
            )
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError) as error:
        raise ValueError(str(error)) from error
    return state


def digest(*parts: object) -> str:
    """Sixteen hex digits of the SHA-256 of the parts' text, joined by line feeds."""
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()[:16]
