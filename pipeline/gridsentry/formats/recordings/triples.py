"""Finding the three-phase voltages among a file's channels."""

import re
from collections.abc import Iterator

import numpy as np

from gridsentry.errors import InputError, did_you_mean, some_of
from gridsentry.formats.recordings.waveforms import Waveforms
from gridsentry.formats.text.tables import name_key

# Three columns or, of voltages between lines, two: the third is what closes their triangle.
Triple = tuple[int, ...]

_LABELS = [
    *(("ab", "bc", "ca"), ("rs", "st", "tr"), ("12", "23", "31"), ("21", "32", "13")),
    *map(tuple, ("abc", "rst", "ryb", "uvw", "\u0430\u0432\u0441", "123")),
]
_LINE_PAIRS = [("ab", "bc"), ("ab", "cb"), ("rs", "st"), ("12", "23"), ("21", "32"), ("12", "32")]
_VOLTS = re.compile(r"[kmк]?(v|volts?|\u0432)")
_UNSTATED = ("", "pu", "p.u.", "none")
_CURRENT = re.compile(r"(?<![a-z])(i(l|[abcrstuvwy]{1,2}n?)?(?![a-z])|curr|amp)")
_NUMBERING = re.compile(r"^\d+\s*[-:.]\s*")
_SAMPLES_COMPARED = 2000


def named_triple(waves: Waveforms, listed: str) -> Triple:
    place = {name_key(name): at for at, name in enumerate(waves.names)}
    place |= {name_key(f"{waves.names[at]} ({unit})"): at for at, unit in enumerate(waves.units)}
    names = listed.split(",")
    for name in names:
        if name_key(name) not in place:
            raise InputError(
                f"--channels: the file has no channel {name.strip()!r}."
                f"{did_you_mean(name, waves.names)} It has {some_of(waves.names)}."
            )
    triple = tuple(place[name_key(name)] for name in names)
    if len(set(triple)) != len(triple) or len(triple) not in (2, 3):
        raise InputError("--channels: name three different phases, or two voltages between lines.")
    return triple


def find_triples(waves: Waveforms) -> list[Triple]:
    """Find three-phase sets: by name, else by phase field, else as three waves that sum to zero."""
    keys = [_NUMBERING.sub("", name_key(name)) for name in waves.names]
    units = list(enumerate(map(name_key, waves.units)))
    voltages = [at for at, unit in units if _VOLTS.fullmatch(unit)]
    if len(voltages) < 2:
        voltages = [at for at, unit in units if unit in _UNSTATED and not _CURRENT.search(keys[at])]
    in_a_row = list(zip(voltages, voltages[1:], voltages[2:], strict=False))
    candidates = [
        *(found for labels in _LABELS for found in _alike(keys, voltages, labels)),
        *(t for t in in_a_row if tuple(name_key(waves.phases[at]) for at in t) in _LABELS),
        *(triple for triple in in_a_row if _is_balanced(waves, triple)),
        *(found for labels in _LINE_PAIRS for found in _alike(keys, voltages, labels)),
        *(in_a_row if len(voltages) == 3 else ()),
    ]
    triples: list[Triple] = []
    for candidate in candidates:
        if not any(set(candidate) & set(triple) for triple in triples):
            triples.append(candidate)
    return sorted(triples)


def _alike(keys: list[str], among: list[int], labels: tuple[str, ...]) -> Iterator[Triple]:
    """Channels whose names differ in these labels alone."""
    place = {keys[at]: at for at in reversed(among)}
    for key in place:
        for match in re.finditer(labels[0], key):
            names = [key[: match.start()] + label + key[match.end() :] for label in labels]
            if all(name in place for name in names):
                yield tuple(place[name] for name in names)


def _is_balanced(waves: Waveforms, triple: Triple) -> bool:
    values = np.nan_to_num(waves.values[:_SAMPLES_COMPARED, triple])
    return bool(values.sum(axis=1).std() < 0.3 * values.std(axis=0).min())
