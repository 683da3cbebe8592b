"""Read columns of numbers from a text file, however a spreadsheet has saved it."""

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
# In lower case, after `casefold`, which gives the micro sign the Greek letter's code.
TIME_UNIT = r"(?:[fpnuμµm]|femto|pico|nano|mi[ck]ro|milli)?-?(?:s|secs?|seconds?|sekunden?)"
PLAIN_UNIT = r"a\.?u\.?|arb\.?(?: units?)?|[mk]?v|%|-|counts?"

Row = tuple[int, list[str]]


class Unreadable(ValueError):
    """The message names the cause."""


class Table(NamedTuple):
    names: list[str]  # empty where the header gives none
    columns: np.ndarray
    notes: str  # the lines above the data that name no columns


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
        raise Unreadable("no row holds two or more numbers alone. Remove any text or empty column.")
    widths = [len(cells) for _, cells in rows[first:]]
    width = max(widths, key=widths.count)
    # A full row that is half numbers is damaged data, not a title.
    while first and len(above := rows[first - 1][1]) == width and _half_numeric(above):
        first -= 1
    for line, cells in rows[first:]:
        if len(cells) != width or not _numeric(cells):
            raise Unreadable(f"line {line} must hold exactly {width} numbers, but holds {cells}.")

    mark = _decimal_mark(rows[first:], delimiter)
    values = [[_parse(cell, mark, line) for cell in cells] for line, cells in rows[first:]]
    names, notes = _header(lines[: rows[first][0] - 1], delimiter, width)
    return Table(names, np.array(values).T, notes)


def _half_numeric(cells: list[str]) -> bool:
    return 2 * sum(_numeric([cell]) for cell in cells) >= len(cells)


def _header(lines: list[str], delimiter: str, width: int) -> tuple[list[str], str]:
    """The columns' names, from the last line that has them and any row of units under it."""
    kept = [(text, line) for line in lines if (text := line.lstrip("#%/ ").rstrip()).strip(",;|")]
    lines, names = [text for text, _ in kept], [_names(text, delimiter, width) for text, _ in kept]
    if not any(names):
        return [""] * width, "\n".join(lines)
    # A comment names the columns only if nothing else does.
    index = max(
        (i for i in range(len(kept)) if names[i]), key=lambda i: (not COMMENT.match(kept[i][1]), i)
    )
    found, above, first = names[index] or [], index and names[index - 1], index
    if above and all(map(_is_unit, found)):
        pairs, first = zip(above, found, strict=True), index - 1
        found = [f"{name} ({x})" if (x := unit.strip("()[]-")) else name for name, unit in pairs]
    return found, "\n".join(lines[:first] + lines[index + 1 :])


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[]").casefold()
    return bare != cell.casefold() or bool(re.fullmatch(rf"{TIME_UNIT}|{PLAIN_UNIT}|", bare))


def _names(line: str, delimiter: str, width: int) -> list[str] | None:
    """`numpy.savetxt` leaves the header to its caller, who may use another delimiter."""
    splits = [
        [cell.strip() for cell in next(csv.reader([line], delimiter=each, skipinitialspace=True))]
        for each in dict.fromkeys(delimiter + ";\t|,")
        if each in line and each != " "
    ]
    if not splits and delimiter in " \t":
        # A unit belongs to the word before it.
        unit = rf"(\s*[(\[][^)\]]*[)\]]|\s*/\s*\S+|\s+(in\s+)?({TIME_UNIT})(?!\S))*"
        words = re.finditer(rf'"[^"]*"|[^\s(\[/]+{unit}', line, re.IGNORECASE)
        closed = re.findall(r"\S[^)\]]*[)\]]?", line)
        splits = [re.split(r"\s{2,}", line), [word[0].strip('"') for word in words], closed]
    for cells in splits:
        while len(cells) > width and not (cells[-1] and cells[0]):
            cells = cells[1:] if cells[-1] else cells[:-1]
        if len(cells) == width:
            return cells
    # R leaves the index out of its header.
    short = (cells for cells in splits if len(cells) == width - 1 > 1 and delimiter in line)
    return next((["", *cells] for cells in short if delimiter != " "), None)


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
