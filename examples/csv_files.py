"""Reads named columns from a CSV file as people and spreadsheets save it, or says what is in doubt.

docs/files.md lists what it takes.
"""

import csv
import io
import re
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

GAP = re.compile(r"|#?n/?a|[-+]?nan", re.IGNORECASE)
TOTALS = re.compile(r"(grand |sub-? ?)?(totals?|sum|mean|average|summe|gesamt|somme|suma)\b.*", re.IGNORECASE)
DATE = re.compile(r"\d{1,4}[-/. ]+(\d\d?|[a-z]{3,9})[-/. ]+\d{1,4}|[a-z]{3,9} \d\d?,? \d{4}", re.IGNORECASE)
DATE_ORDERS = ["%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %m %y", "%m %d %y", "%y %m %d"]
DATE_ORDERS += ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%y %b %d"]
NUMBER_KINDS = ("number", "whole number", "number or gap")


def add_file_options(parser):
    parser.add_argument("--encoding", help="of the CSV file, if not UTF-8, UTF-16 or Windows-1252")
    parser.add_argument("--decimal", choices=[".", ","], help="its decimal mark, if that is in doubt")


def read_columns(path, kinds, *, encoding=None, decimal=None, date_format=None, header=None, remedy=""):
    """A table of the columns in `kinds`, each a "date", "text", "text or gap" or one of `NUMBER_KINDS`.

    A file that cannot be read in just one way ends the program. `remedy` is the advice for a missing column.
    `header` names the first columns of a file that has no header.
    """
    try:
        text = decode(Path(path).read_bytes(), encoding)
        cells, places, separator = find_table(text, list(kinds), remedy, header)
        key = key_column(cells, [places[name] for name in kinds if kinds[name] == "number or gap"])
        cells = without_totals(cells, key, set(places.values()), path)
        if cells.empty:
            raise ValueError("it has no rows below its header")
        table = pd.DataFrame({name: cells[place] for name, place in places.items()})
        numeric = {name: kind for name, kind in kinds.items() if kind in NUMBER_KINDS}
        numbers = as_numbers(table, numeric, decimal, separator)
        if key is None or not DATE.match(cells[key].iloc[-1]):
            refuse_a_final_sum(numbers)
        for name, kind in kinds.items():
            if kind == "text":
                require(table[name] != "", table[name], "Fill it in")
            elif kind == "text or gap":
                table[name] = table[name].mask(table[name].map(GAP.fullmatch).notna())
            else:
                table[name] = as_dates(table[name], date_format) if kind == "date" else numbers[name]
        return table.reset_index(drop=True)
    except (OSError, ValueError, LookupError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}.") from None


def require(is_good, column, remedy):
    if len(bad := column[~is_good]):
        raise ValueError(f"line {bad.index[0]}: cannot read {column.name} {bad.iloc[0]!r}. {remedy}")


def decode(raw, encoding):
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive. Save the sheet as CSV")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            if "\0" not in (text := raw.decode(attempt)):
                return text.removeprefix("\ufeff")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"it is not {encoding or 'UTF-8'} text. Name its encoding with --encoding")


def split(text, separator):
    """The cells of each row that has any, by line number."""
    reader = csv.reader(io.StringIO(text + "\n\n", newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    line = 1
    for row in reader:
        rows[line] = [cell.strip() for cell in row]
        line = reader.line_num + 1
    # The empty line added above is a row of its own, unless a quote swallowed it.
    unclosed = max(rows) if rows[max(rows)] else None
    return {line: row for line, row in rows.items() if any(row)}, unclosed


def find_table(text, names, remedy, header=None):
    """The cells below the header by line number, each name's place among them, and the separator."""
    wanted = {name.strip().casefold() for name in names}
    splits = {}
    headers = []
    # In a tie there is one column, and a comma can only be part of a number.
    for separator in "\t;,":
        try:
            splits[separator] = split(text, separator)
        except csv.Error:
            if separator == ",":
                raise
            continue
        for line, row in splits[separator][0].items():
            found = len(wanted & {cell.casefold() for cell in row})
            headers.append(((found, sum(map(bool, row)), -line), separator, line))
    if not headers:
        raise ValueError("it is empty")
    # A title may hold a column's name too, but it has fewer cells than the header.
    _, separator, start = max(headers, key=lambda header: header[0])
    rows, unclosed = splits[separator]
    if unclosed:
        raise ValueError(f"line {unclosed} opens a quote that is never closed")
    if header:
        start, header = 0, header + [""] * (len(rows[start]) - len(header))
    header = header or rows[start]
    places = {}
    for name in names:
        alike = [place for place, cell in enumerate(header) if cell.casefold() == name.strip().casefold()]
        matches = [place for place in alike if header[place] == name] or alike
        if not matches:
            raise ValueError(f"it has no column {name!r}, only {header}. {remedy}".rstrip(". "))
        if len(matches) > 1:
            raise ValueError(f"line {start} has {len(matches)} columns named {name!r}. Rename all but one")
        places[name] = matches[0]
    width = len(header)
    body = {line: row for line, row in rows.items() if line > start}
    for line, row in body.items():
        if any(row[width:]):
            raise ValueError(
                f"line {line} has more cells than the header. Decimal commas need semicolons between cells"
            )
    padded = [(row + [""] * width)[:width] for row in body.values()]
    return pd.DataFrame(padded, list(body), range(width), dtype=object), places, separator


def matches(pattern, column):
    return column.map(lambda cell: bool(re.match(pattern, cell))).astype(bool)


def key_column(cells, with_gaps):
    """The column that tells data from other rows: the dates, or else a first column with numbers in it."""
    dated = [place for place in cells if matches(DATE, cells[place]).mean() > 0.5]
    is_numbered = 0 not in with_gaps and matches(r".*\d", cells[0]).mean() > 0.5
    return dated[0] if dated else 0 if is_numbered else None


def foot(is_other):
    """Which of these rows have only such rows below them."""
    return is_other[::-1].cummin()[::-1]


def without_totals(cells, key, wanted, path):
    """Leaves out the rows that say they are totals, and footnotes. Refuses other rows that might be."""
    labels = pd.DataFrame({place: matches(TOTALS, cells[place]) for place in cells})
    # A word that most rows have, as in "Total return", is no label.
    labels &= ~(labels.iloc[:1].any() & (labels.mean() > 0.5))
    is_labelled = labels.any(axis=1)
    if key is None:
        is_other = foot(is_labelled)
        in_doubt = labels[0]
    else:
        is_dated = matches(DATE, cells[key])
        has_dates = is_dated.mean() > 0.5
        is_odd = ~is_dated if has_dates else labels[key] | ~matches(r".*\d", cells[key])
        is_note = foot(is_odd) & (cells[list(wanted - {key})] == "").all(axis=1)
        is_other = is_odd & is_labelled | is_note
        in_doubt = labels[0] | foot(is_odd | is_labelled) | is_odd & has_dates
    shown = {line: " ".join(filter(None, row)) for line, row in cells[is_other | in_doubt].iterrows()}
    if len(lines := cells.index[in_doubt & ~is_other]):
        raise ValueError(
            f"line {lines[0]}, {shown[lines[0]]!r}, is unlike the other rows. "
            "If it holds totals or units, delete it; if data, write it like the others"
        )
    for line, text in shown.items():
        print(f"{path}: line {line} is left out as totals or a note: {text}", file=sys.stderr)
    return cells[~is_other]


def as_number(cell, mark):
    """NaN for a gap, and infinity for anything else that is no number with this decimal mark."""
    if GAP.fullmatch(cell):
        return np.nan
    cell = cell.replace("\N{MINUS SIGN}", "-")
    grouping = rf"[\s'{',' if mark == '.' else '.'}]"
    whole = rf"\d+|[1-9]\d?\d?({grouping}\d\d\d)+"
    if not re.fullmatch(rf"[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", cell):
        return np.inf
    return float(re.sub(grouping, "", cell).replace(mark, "."))


def as_numbers(table, kinds, decimal, separator):
    """One decimal mark serves the whole file, so a single cell like 0,5 settles what 1,234 means."""
    cells = table[list(kinds)]
    readings = {mark: cells.map(as_number, mark=mark) for mark in decimal or ".,"}
    faults = {mark: np.isinf(reading.to_numpy()).sum() for mark, reading in readings.items()}
    mark = min(faults, key=faults.get)
    numbers = readings[mark]
    for name, kind in kinds.items():
        is_good = ~np.isinf(numbers[name]) if kind == "number or gap" else np.isfinite(numbers[name])
        require(is_good, cells[name], f"Use a number like 1234{mark}5")
        if numbers[name].isna().all():
            raise ValueError(f"column {name!r} has no numbers")
    if list(faults.values()) == [0, 0]:
        for name in kinds:
            differs = (readings["."][name] - readings[","][name]).abs() > 0
            # Points group thousands only where semicolons separate the cells.
            in_doubt = differs & (matches(".*,", cells[name]) | (separator == ";"))
            require(~in_doubt, cells[name], "Its mark may group thousands. Set --decimal to . or ,")
    for name in (name for name, kind in kinds.items() if kind == "whole number"):
        require(numbers[name] % 1 == 0, cells[name], "Use a whole number")
        numbers[name] = numbers[name].astype(int)
    return numbers


def refuse_a_final_sum(numbers):
    """Totals need have no label, and may be those of figures that were rounded afterwards."""
    above = numbers.iloc[:-1]
    last = numbers.iloc[-1]
    tolerance = np.where(last.abs() > above.abs().max(), 0.01, 1e-9) * last.abs()
    if len(above) > 2 and ((above.sum() - last).abs() < tolerance).all():
        raise ValueError(
            f"line {last.name} is the sum of the rows above. If it holds totals, delete it; "
            "if data, add a column of dates"
        )


def in_iso_form(cell, order):
    day, time = re.fullmatch(r"(.*?)(?:[ T](\d\d?:\d\d.*))?", cell, re.DOTALL).groups("")
    try:
        return f"{datetime.strptime(re.sub(r'[-/., ]+', ' ', day), order):%Y-%m-%d} {time}"
    except ValueError:
        return None


def as_dates(column, date_format):
    """One order of day, month and year serves the whole column, so a single 31/01/2024 settles it."""
    dates = pd.to_datetime(column, format=date_format or "ISO8601", errors="coerce", utc=True)
    readings = [dates]
    if not date_format and dates.isna().any():
        for order in DATE_ORDERS:
            texts = column.map(lambda cell, order=order: in_iso_form(cell, order))
            readings.append(pd.to_datetime(texts, format="mixed", errors="coerce", utc=True))
    best = max(readings, key=pd.Series.count)
    remedy = "Set --date-format, such as %d/%m/%Y"
    require(best.notna(), column, f"All dates need one form. {remedy}")
    for other in (reading for reading in readings if reading.notna().all()):
        line = (other != best).idxmax()
        require(other == best, column, f"It may be {best[line]:%d %B %Y} or {other[line]:%d %B %Y}. {remedy}")
    return best
