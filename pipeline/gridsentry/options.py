"""The base of every table of settings that a user writes."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from gridsentry.times import parse_duration


def _duration(value: object) -> float:
    if not isinstance(value, str):
        raise ValueError('a duration needs quotes and a unit, like "30d", "15min" or "2s"')
    return parse_duration(value)


# Written as text such as "30d"; held in microseconds.
Duration = Annotated[float, BeforeValidator(_duration)]
PositiveDuration = Annotated[Duration, Field(gt=0)]


def written_as(text: str, description: str | None = None) -> Any:
    """A duration field whose default is given as a user would write it."""
    return Field(default=text, description=description)


class Options(BaseModel):
    """A table of settings. It refuses unknown keys, so that a mistyped one is never ignored."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, allow_inf_nan=False
    )


def reason_for(fault: Mapping[str, Any]) -> str:
    """One of a `ValidationError`'s faults, in our words."""
    return str(fault["msg"]).removeprefix("Value error, ").replace("Input should", "it should")
