"""Read two columns of numbers from a text file, however a spreadsheet has saved it."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
# Digits in groups of three, which is how both 1,250 and 1.250 may have been meant.
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
# Not a spreadsheet's error, such as #DIV/0! or #N/A.
COMMENT = re.compile(r"\s*#(?![A-Z/0-9]+[!?]|N/?[AV]\b|##)")
OTHER = {".": ",", ",": "."}

Row = tuple[int, list[str]]


class Unreadable(ValueError):
    """The message names the cause."""


class Table(NamedTuple):
    names: list[str]  # empty if there is no header
    x: np.ndarray
    y: np.ndarray


def read(path: Path) -> Table:
    lines = _decode(path.read_bytes()).splitlines()
    # The delimiter is whichever gives the most rows of numbers.
    delimiter, rows = max(
        ((each, _split(lines, each)) for each in ";\t|, "),
        key=lambda pair: sum(len(cells) > 1 and _numeric(cells) for _, cells in pair[1]),
    )
    first = next(
        (i for i, (_, cells) in enumerate(rows) if len(cells) > 1 and _numeric(cells)), None
    )
    if first is None:
        raise Unreadable("no row holds two numbers and nothing else. Save just two columns as CSV.")
    # A row of two cells with a number in it is damaged data, not a title.
    while first and len(above := rows[first - 1][1]) == 2 and any(_numeric([c]) for c in above):
        first -= 1
    for line, cells in rows[first:]:
        if len(cells) != 2 or not _numeric(cells):
            raise Unreadable(f"line {line} must hold exactly two numbers, but holds {cells}.")

    mark = _decimal_mark(rows[first:], delimiter)
    values = np.array(
        [[_parse(cell, mark, line) for cell in cells] for line, cells in rows[first:]]
    )
    header = rows[first - 1][1] if first else []
    return Table(header if len(header) == 2 else [], *values.T)


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise Unreadable("this is a workbook or an archive, not text. Save it as CSV.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding).rstrip("\x1a\0")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # digits are the same in every legacy code page


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The cells of each row, by line number, without empty rows, empty columns or comments."""
    rows = []
    for number, line in enumerate(lines, 1):
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip().replace("−", "-") for cell in cells]
        if any(cells) and not COMMENT.match(line):
            rows.append((number, cells))
    filled = [[i for i, cell in enumerate(cells) if cell] for _, cells in rows]
    left = min((each[0] for each in filled if len(each) > 1), default=0)
    return [
        (number, cells[min(left, each[0]) : each[-1] + 1])
        for (number, cells), each in zip(rows, filled, strict=True)
    ]


def _ungrouped(cell: str) -> str:
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", cell)


def _numeric(cells: list[str]) -> bool:
    return all(NUMBER.fullmatch(_ungrouped(cell)) for cell in cells)


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    certain, doubtful = {}, None
    for line, cells in rows:
        for cell in cells:
            if marks := re.findall("[.,]", cell):
                if not GROUPED[marks[-1]].fullmatch(cell):
                    certain.setdefault(marks[-1], (line, cell))
                elif marks != ["."] or delimiter == ";":
                    doubtful = doubtful or (line, cell)
    if len(certain) == 2:
        examples = " and ".join(f"{cell} on line {line}" for line, cell in certain.values())
        raise Unreadable(f"decimal points and commas are mixed: {examples}. Use one of them.")
    if doubtful and not certain:
        raise Unreadable(
            f"{doubtful[1]} on line {doubtful[0]} may have a decimal mark or a thousands "
            "separator. Save the numbers with one more decimal place."
        )
    return next(iter(certain), ".")


def _parse(cell: str, mark: str, line: int) -> float:
    whole, _, fraction = _ungrouped(cell).partition(mark)
    if GROUPED[OTHER[mark]].fullmatch(whole):
        whole = whole.replace(OTHER[mark], "")
    try:
        return float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        raise Unreadable(f"{cell} on line {line} is not a number.") from None
