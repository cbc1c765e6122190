"""TOML files of settings, with faults told by line."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gridsentry.errors import InputError, did_you_mean, raise_faults
from gridsentry.formats.text.decoding import read_text
from gridsentry.options import reason_for

_Model = TypeVar("_Model", bound=BaseModel)


def read_toml(path: Path, model: type[_Model]) -> _Model:
    text = read_text(path).replace("\u00a0", " ")
    try:
        return model.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path}: {error}. A setting is written like name = "text".') from None
    except ValidationError as error:
        known = list(_keys(model.model_json_schema()))
        raise_faults([_fault(path, text, dict(fault), known) for fault in error.errors()])
        raise


def _keys(schema: dict[str, Any]) -> Iterator[str]:
    for table in (schema, *schema.get("$defs", {}).values()):
        yield from table.get("properties", {})


def _fault(path: Path, text: str, fault: dict[str, Any], known: list[str]) -> str:
    name = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
    line, start = "", 0
    for part in fault["loc"]:
        # Walk down to the key: past its table's header and, in a list of tables, the earlier ones.
        pattern = rf"^\s*\[*\s*{re.escape(part)}\s*[]=]" if isinstance(part, str) else r"^\s*\[\["
        for _ in range(1 if isinstance(part, str) else part):
            if found := re.compile(pattern, re.M).search(text, start):
                start = found.end()
                line = f", line {len(text[:start].splitlines())}"
    if fault["type"] == "extra_forbidden":
        key = str(fault["loc"][-1])
        mend = did_you_mean(key, set(known) - {key}) or " Remove it, or move it to its own table."
        return f"{path}{line}: there is no setting {name!r}.{mend}"
    if fault["type"] == "missing":
        return f"{path}{line}: {name} is missing. Add it."
    reason = reason_for(fault)
    return f"{path}{line}: {name}: {reason}." if name else f"{path}: {reason}."
