"""Turns an export with a row per tag and time into one with a column per tag."""

import csv
from collections import Counter
from collections.abc import Iterator

from controller_service.recordings.dates import looks_like_a_clock, looks_like_a_date
from controller_service.recordings.names import folded, is_time, split_unit
from controller_service.recordings.numbers import bad_quality
from controller_service.support.errors import InputError

_VALUE = {"value", "val", "v", "varvalue", "floatvalue", "tagvalue", "reading", "wert", "valeur", "valor"}


def value_column(row: list[str]) -> int | None:
    """Where a row that could head such an export has its one column of values."""
    found = [column for column, name in enumerate(row) if folded(split_unit(name)[0]) in _VALUE]
    return found[0] if len(found) == 1 and len(row) > 2 else None


def _quoted(cells: list[str]) -> str:
    return ";".join('"{}"'.format(" ".join(cell.split()).replace('"', '""')) for cell in cells)


def widen(
    header: list[str], example: list[str], rows: Iterator[tuple[int, list[str]]], tag: int, tags: list[str]
) -> list[str]:
    """Lines with semicolons. Each time's row stands where its first reading stood, so that line numbers still hold."""
    value, keys = value_column(header), [folded(split_unit(name)[0]) for name in header]
    times = [
        column
        for column, (key, cell) in enumerate(zip(keys, example, strict=False))
        if column not in (tag, value) and (is_time(key) or looks_like_a_date(cell) or looks_like_a_clock(cell))
    ]
    if value is None or not times:
        raise InputError("has a row per tag, but no time column; export it with a column per tag")
    flags = [column for column, key in enumerate(keys) if key in ("quality", "status")]
    places, width = {name: place for place, name in enumerate(tags)}, max(tag, value, *times, *flags) + 1
    try:
        readings = [(line, row) for line, row in rows if len(row) >= width and row[tag].strip() in places]
    except csv.Error:
        raise InputError("a quote is opened and not closed, or a cell is too long") from None
    for column in flags:
        for (_, row), bad in zip(readings, bad_quality([row[column] for _, row in readings]), strict=True):
            row[value] = "Bad" if bad else row[value]
    wide: dict[tuple[tuple[str, ...], int], tuple[int, list[str]]] = {}
    seen: Counter[tuple[tuple[str, ...], int]] = Counter()
    for line, row in readings:
        time, place = tuple(row[column] for column in times), places[row[tag].strip()]
        seen[time, place] += 1
        wide.setdefault((time, seen[time, place]), (line, [""] * len(tags)))[1][place] = row[value]
    if len(wide) > 2 * len(readings) / len(tags):
        raise InputError("has a row per tag, and the tags do not share their times; export interpolated values")
    lines = [_quoted([*(header[column] for column in times), *tags]), *[""] * readings[-1][0]]
    for (time, _), (line, cells) in wide.items():
        lines[line - 1] = _quoted([*time, *cells])
    return lines
