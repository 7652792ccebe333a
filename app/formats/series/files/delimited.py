"""CSV and its relatives."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from app.documents.text import refusal
from app.formats.series.clock.stamps import is_dated, is_time_of_day
from app.formats.series.table import HEAD_ROWS, PackedCells, Row, Table, check_size, tidy
from app.formats.series.units import unit_named

# On a tie the first wins: a comma may be a decimal mark, and a space part of a stamp.
_SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_EXCEL_HINT = re.compile(r'\s*"?sep=([^\r\n"])"?[;,\t]*(?=[\r\n])', re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_WIDE, _MOST_UNPACKED = 8, 50_000


def split_text(text: str, separator: str | None) -> Table:
    """Split text into cells, at the named separator or at the one that makes a table of it."""
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise refusal(f"The file is not text: line {line} holds a NUL byte. Send CSV, TSV or xlsx.")
    mark = _SEPARATORS[separator] if separator else None
    if hint := _EXCEL_HINT.match(text):
        mark, text = mark or hint[1], text[hint.end() :]
    text = _without_line_quotes(text)
    mark = mark or _likeliest_separator(text)
    if mark != " ":
        check_size(text.count(mark))
    check_size(max(text.count("\n"), text.count("\r")) * 2)
    return Table(list(_rows(text, mark)), mark)


def _without_line_quotes(text: str) -> str:
    """Undo what a spreadsheet does when it has opened a CSV file as one column and saved it."""
    whole = re.compile(r'^"((?:[^"\r\n]|"")*)"(?=\r?$)', re.MULTILINE)
    head = [line for line in text[:20_000].splitlines()[:HEAD_ROWS] if line.strip()]
    if 2 * sum(bool(whole.match(line)) for line in head) <= len(head):
        return text
    return whole.sub(lambda line: line[1].replace('""', '"'), text)


def _likeliest_separator(text: str) -> str:
    head = text[:200_000]

    def dated_rows(mark: str) -> tuple[int, int]:
        rows = [row for row in islice(_rows(head, mark, True), HEAD_ROWS) if len(row.cells) > 1]
        return sum(any(map(is_dated, row.cells[:20])) for row in rows), len(rows)

    scores = {mark: dated_rows(mark) for mark in _SEPARATORS.values()}
    spaced = scores.pop(" ")
    best = max(scores, key=lambda mark: scores[mark])
    return " " if not scores[best][0] and spaced[0] > scores[best][1] else best


def _rows(text: str, mark: str, lenient: bool = False) -> Iterator[Row]:
    lines = (line[0] for line in _LINE.finditer(text))
    for number, line in enumerate(lines, 1):
        width = line.count(mark) + 1
        large = width > _WIDE and number * width > _MOST_UNPACKED
        if large and _is_tidy(line, mark):
            yield Row(number, PackedCells(line.strip("\r\n").replace(mark, "\0")))
            continue
        try:
            # A quoted cell may go on in the next lines, which the reader then takes.
            cells = next(csv.reader(chain([line], lines), delimiter=mark, skipinitialspace=True))
        except csv.Error:
            if lenient:
                return
            raise Row(number, []).refusal(
                "a cell does not end. Look for a quotation mark that is not closed."
            ) from None
        joined = "".join(cells)
        marked = not joined.isascii() or "'" in joined or "=" in joined
        cells = list(map(tidy if marked else str.strip, cells))
        if any(cells):
            cells = _rejoined(cells) if mark == " " else cells
            yield Row(number, PackedCells("\0".join(cells)) if large else cells)


def _is_tidy(line: str, mark: str) -> bool:
    """Whether a line has some cell, and none with quotes or padding to remove."""
    cells = line.strip("\r\n").replace(mark, ",")
    plain = mark != " " and cells.isascii() and cells.isprintable() and cells == cells.strip()
    signs = ('"', "'", "=", ", ", " ,")
    return plain and bool(cells.strip(",")) and not any(sign in cells for sign in signs)


def _rejoined(words: list[str]) -> list[str]:
    """Put back together the stamps and headers that splitting at spaces has cut in two."""
    cells = words[:1]
    for word in words[1:]:
        if (
            (is_time_of_day(word) and is_dated(cells[-1]))
            or (word.lower(), cells[-1].lower()) == ("time", "date")
            or (word.startswith(("[", "(")) and unit_named(word))
        ):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
