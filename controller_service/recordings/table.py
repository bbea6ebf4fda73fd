"""From a file to cells: the encoding, the delimiter, the header and the rows under it."""

import contextlib
import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.recordings.dates import looks_like_a_clock
from controller_service.recordings.names import Header, folded
from controller_service.recordings.narrow import value_column, widen
from controller_service.support.errors import InputError
from controller_service.support.files import decode_text

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_TITLE_LINES = 1000

_MOST_TAGS = 100_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NUMBER = re.compile(r"\s*[-+−(]?[.,]?\d[\d.,' \xa0\u202f]*(?:[eE][-+]?\d+)?\)?\s*[^\d;|\t]{0,8}")
_SUMMARY = re.compile(r"\W*(total|sum|summe|average|avg|mean|median|min|minimum|max|maximum|count|std\w*)\b", re.I)
_CONTAINERS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "a gzip archive",
}


@dataclass(frozen=True, eq=False)
class Cells:
    """Some columns of the rows that are not empty. A ragged row has too many or too few cells to be trusted."""

    columns: dict[int, list[str]]
    lines: NDArray[np.int64]
    ragged: NDArray[np.bool_]


def _mended(data: bytes) -> bytes:
    """A few damaged bytes spoil their cells, and not the file."""
    if data[:200].count(0) > 10:
        return data
    # A logger that lost power leaves zeros.
    data = data.rstrip(b"\0")
    if data.count(0) < len(data) / 1000:
        data = data.replace(b"\0", b"?")
    if not data.isascii() and 0 not in data:
        text = data.decode(errors="replace")
        damaged, foreign = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
        if 0 < damaged <= foreign / 2:
            return text.encode()
    return data


def read_lines(path: Path, encoding: str | None) -> list[str]:
    try:
        with path.open("rb") as file:
            data = bytearray()
            while len(data) <= MAX_BYTES and (block := file.read(2**20)):
                data += block
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB; export fewer columns or a shorter time")
    for mark, kind in _CONTAINERS.items():
        if data.startswith(mark):
            raise InputError(f"is {kind}, not text; save it as CSV")
    try:
        text = decode_text(data.decode(encoding).encode() if encoding else _mended(bytes(data)), "")
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a known encoding") from None
    except (UnicodeError, InputError):
        raise InputError(f"not text in {encoding or 'a known encoding'}; save it as UTF-8 or set --encoding") from None
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text.split("\n")


def _split(lines: Iterator[str], delimiter: str) -> Any:
    ended = (line.strip() + "\n" if delimiter == " " else line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _top_rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of its last line."""
    reader, rows = _split(islice(lines, MAX_TITLE_LINES + 100), delimiter), []
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append((reader.line_num, row))
    except csv.Error:
        pass
    return rows


def _holds_numbers(row: list[str], columns: list[int]) -> bool:
    return 2 * sum(column < len(row) and bool(_NUMBER.fullmatch(row[column])) for column in columns) > len(columns)


def _named_header(rows: list[tuple[int, list[str]]], groups: list[str]) -> tuple[int, int]:
    """(the share of the names that the best row has, in percent; its index). A title may list the names too."""
    best, columns = (0, 0), list[int]()
    for index, (_, row) in enumerate(rows):
        if best[0] == 100 and _holds_numbers(row, columns):
            break
        if len(row) < 2 or 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in row[:20]) > min(len(row), 20) + 2:
            continue
        header = Header(row)
        names = [name for group in groups for name in header.split(group) if not _is_position(name)]
        found = [matches[0] for name in names if (matches := header.matches(name))]
        share = 100 * len(found) // max(len(names), 1)
        if share > best[0] or share == 100:
            best, columns = (share, index), found
    return best


def _is_position(name: str) -> bool:
    return bool(re.fullmatch(r"\s*#[0-9]{1,6}\s*", name))


def _wanted_tags(present: list[str], groups: list[str]) -> list[str]:
    """Empty where this is not the column of tags."""
    header = Header(present)
    names = [name for group in groups for name in header.split(group) if not _is_position(name)]
    if not any(map(header.matches, names)):
        return []
    return list(dict.fromkeys(present[header.find(name)] for name in names))


class Table:
    """The rows under the header that has the names in `groups`."""

    def __init__(self, lines: list[str], groups: list[str]) -> None:
        self._lines = lines
        if wide := self._widened(groups):
            self._lines = lines = wide
        declared = re.match(r'\s*"?sep=(.)', lines[0], re.I)
        top = "".join(lines[: MAX_TITLE_LINES + 100])
        delimiters = [declared[1]] if declared and declared[1] not in '"' else [d for d in _DELIMITERS if d in top]
        tops = {delimiter: _top_rows(lines, delimiter) for delimiter in delimiters or [","]}
        names = [name for group in groups for name in group.split(",") if name.strip()]
        if all(map(_is_position, names)):
            self.delimiter, index = self._by_position(tops, [int(name.strip()[1:]) - 1 for name in names])
        else:
            self.delimiter, index = self._by_name(tops, groups, names)
        rows = tops[self.delimiter]
        self.header_line, cells = rows[index] if index >= 0 else (0, [""] * max(len(row) for _, row in rows))
        self.header = Header(cells)
        self.first_rows = [row for _, row in rows[index + 1 : index + 41]]

    def _widened(self, groups: list[str]) -> list[str] | None:
        """The lines with a column per tag, where the file has a row per tag."""
        for delimiter in _DELIMITERS[:-1]:
            top = _top_rows(self._lines[:50], delimiter)
            for (line, header), (_, example) in pairwise(top):
                if (value := value_column(header)) is None or len(example) <= value:
                    continue
                if Header(header).matches(groups[0].split(",")[0]):
                    return None
                for column, cell in enumerate(example):
                    if column == value or looks_like_a_clock(cell) or not any(map(str.isalpha, cell)):
                        continue
                    with contextlib.suppress(csv.Error):
                        cells = (row[column].strip() for _, row in self._rows(line, delimiter) if column < len(row))
                        if tags := _wanted_tags(list(islice(dict.fromkeys(cells), _MOST_TAGS)), groups):
                            return widen(header, example, self._rows(line, delimiter), column, tags)
        return None

    def _rows(self, after: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        reader = _split(islice(self._lines, after, None), delimiter)
        return ((after + reader.line_num, row) for row in reader)

    @staticmethod
    def _by_position(tops: dict[str, list[tuple[int, list[str]]]], columns: list[int]) -> tuple[str, int]:
        for delimiter, rows in tops.items():
            for index, (_, row) in enumerate(rows):
                if max(columns) < len(row) and _holds_numbers(row, columns):
                    wide = (i for i in range(index) if sum(map(bool, rows[i][1])) > max(columns) - 1)
                    return delimiter, next(wide, -1)
        raise InputError(f"no row has numbers in the columns {', '.join(f'#{column + 1}' for column in columns)}")

    @staticmethod
    def _by_name(tops: dict[str, list[tuple[int, list[str]]]], groups: list[str], names: list[str]) -> tuple[str, int]:
        found: dict[str, tuple[int, int]] = {}
        for delimiter, rows in tops.items():
            # Split at its spaces, a title would often pass for a header.
            if delimiter != " " or not any(share for share, _ in found.values()):
                found[delimiter] = _named_header(rows, groups)
            if found.get(delimiter, (0, 0))[0] == 100:
                return delimiter, found[delimiter][1]
        delimiter = max(found, key=lambda d: found[d][0])
        share, index = found[delimiter]
        rows, wanted = tops[delimiter], set(map(folded, names))
        if share and sum(not wanted.isdisjoint(map(folded, row)) for _, row in rows[:200]) > 10:
            raise InputError("has a row per tag, but no column named Value; export it with a column per tag")
        if share:
            return delimiter, index
        # No name was found. The likeliest header lets the error list what there is.
        for delimiter, rows in tops.items():
            width = len(rows[len(rows) // 2][1]) if rows else 0
            for index, (_, row) in enumerate(rows):
                if len(row) >= width > 2:
                    return delimiter, index
        raise InputError(f"no header in the first {MAX_TITLE_LINES} lines names {names[0].strip()!r}")

    def cells(self, wanted: list[int]) -> Cells:
        width, header = len(self.header.names), self.header
        columns: dict[int, list[str]] = {column: [] for column in wanted}
        appends = [(column, cells.append) for column, cells in columns.items()]
        lines, widths, titles = array("q"), array("q"), set(header.names) - {""}
        reader = _split(islice(self._lines, self.header_line, None), self.delimiter)
        line, last = self.header_line, len(self._lines) - 40
        try:
            for row in reader:
                first, line = line + 1, self.header_line + reader.line_num
                if line > first + 1 and max(cell.count(self.delimiter) for cell in row) >= 2 * (width - 1):
                    raise InputError(f"line {first}: a quote is opened and not closed")
                if not (row and row[0].strip()) and not "".join(row).strip():
                    continue
                if (line > last or len(lines) < 10) and _SUMMARY.match(row[0]):
                    continue
                count = len(row)
                if count < width:
                    row += [""] * (width - count)
                elif count > width and not "".join(row[width:]).strip():
                    count = width
                if row[wanted[0]] in titles and sum(cell.strip() in titles for cell in row) > len(titles) / 2:
                    if any(folded(row[column]) != folded(header.names[column]) for column in wanted):
                        raise InputError(f"line {first}: a second header has its columns in another order")
                    continue
                for column, append in appends:
                    append(row[column])
                lines.append(first)
                widths.append(count)
        except csv.Error:
            raise InputError(f"line {line + 1}: a quote is opened and not closed, or a cell is too long") from None
        if not lines:
            raise InputError(f"line {self.header_line}: there are no rows under the header")
        if len(lines) > MAX_ROWS:
            raise InputError(f"has more than the limit of {MAX_ROWS:,} rows")
        counts = np.array(widths)
        named = max((column + 1 for column, name in enumerate(header.names) if name), default=width)
        ragged = (counts > width) | (counts < min(np.median(counts), named))
        if (counts > width).mean() > 0.5:
            row_number = int((counts > width).argmax())
            raise InputError(
                f"line {lines[row_number]}: has {counts[row_number]} cells, but the header has {width}; "
                "numbers with a comma need quotes, or semicolons between them"
            )
        return Cells(columns, np.array(lines), ragged)
