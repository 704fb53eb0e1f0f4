"""Reads named columns from a CSV file as people and spreadsheets save it, or says what is in doubt.

Libraries decode the text, split it and parse its dates. This module finds the named columns below any title,
keeps totals out of the data, and refuses what can be read in two ways. docs/files.md lists what it takes.
Cells keep their line number as their index, so that every message can name the line.
"""

import codecs
import csv
import functools
import io
import re
import sys
from pathlib import Path

import clevercsv
import numpy as np
import pandas as pd
from bs4 import UnicodeDammit

ENCODINGS = ["utf-8", "windows-1252"]  # in this order, unless a byte-order mark names another
SAMPLE_LENGTH = 20_000  # characters that show the separator; a whole file would take long and add nothing
NUMBER_KINDS = ("number", "whole number", "number or gap")
DATE_ORDERS = [("day", "month"), ("month", "day"), ("year", "month")]
ROUNDING_OF_TOTALS = 0.01  # the share by which a total may differ from the sum of its rounded figures

GAP = re.compile(r"(#?n/?a|[-+]?nan)?$", re.IGNORECASE)
FIGURES_ONLY = re.compile(r"[-+.,\deE ]*$")
HAS_DIGIT = re.compile(r".*\d")
TOTALS = re.compile(r"(grand |sub-? ?)?(totals?|sum|mean|average|summe|gesamt|somme|suma)\b", re.IGNORECASE)
DATE = re.compile(r"\d{1,4}[-/. ]+(\d\d?|[a-z]{3,9})[-/. ]+\d{1,4}|[a-z]{3,9} \d\d?,? \d{4}", re.IGNORECASE)


def add_file_options(parser):
    """Adds the command-line options for the `encoding` and `decimal` of `read_columns`."""
    parser.add_argument("--encoding", help="of the CSV file, if not UTF-8, UTF-16 or Windows-1252")
    parser.add_argument("--decimal", choices=[".", ","], help="its decimal mark, if that is in doubt")


def read_columns(
    path, kinds, *, optional=(), default_header=(), encoding=None, decimal=None, date_format=None, remedy=""
):
    """Returns a table of the named columns. A file that cannot be read in just one way ends the program.

    :param kinds: maps each column's name to "date", "text", "text or gap" or one of `NUMBER_KINDS`.
    :param optional: the names in `kinds` that the file may lack.
    :param default_header: names the first columns of a file that starts with figures, and so has no header.
    :param remedy: the advice to give if a column is missing.
    """
    try:
        rows, separator = split_rows(read_text(path, encoding), kinds)
        header, cells = find_table(rows, separator, kinds, default_header)
        places = find_columns(header, kinds, optional, remedy)
        kinds = {name: kinds[name] for name in places}
        key = find_key(
            cells, may_have_gaps=[places[name] for name in kinds if kinds[name] == "number or gap"]
        )
        cells = without_totals(cells, key, set(places.values()), path)
        if cells.empty:
            raise ValueError("it has no rows below its header")
        table = pd.DataFrame({name: cells[place] for name, place in places.items()})
        numeric = [name for name in kinds if kinds[name] in NUMBER_KINDS]
        mark = decimal or find_decimal_mark(table[numeric], separator)
        for name, kind in kinds.items():
            table[name] = convert(table[name], kind, mark, date_format)
        if key is None or not DATE.match(cells[key].iloc[-1]):
            refuse_a_final_sum(table[numeric])
        return table.reset_index(drop=True)
    except (OSError, ValueError, LookupError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}.") from None


def matches(pattern, column):
    """Says for each cell whether it starts with the pattern."""
    return column.map(lambda cell: bool(re.match(pattern, cell))).astype(bool)


def require(is_good, column, remedy):
    """Refuses the first cell of the column that is not good."""
    bad = column[~is_good]
    if len(bad):
        raise ValueError(f"line {bad.index[0]}: cannot read {column.name} {bad.iloc[0]!r}. {remedy}")


def read_text(path, encoding):
    """Returns the file's text, and refuses a workbook or other binary file."""
    encodings = [codecs.lookup(encoding).name] if encoding else ENCODINGS
    text = UnicodeDammit(Path(path).read_bytes(), user_encodings=encodings).unicode_markup
    if "\0" in text:
        raise ValueError("it is not text. Save the sheet as CSV, or name the file's encoding with --encoding")
    return text


def split_rows(text, names):
    """Returns the cells of each row that is not empty, by line number, and the separator between them."""
    sample = text[:SAMPLE_LENGTH].casefold()
    # The separator is in the header, so commas in titles and in numbers need not compete with it.
    naming = [line for line in sample.splitlines() if any(name.casefold() in line for name in names)]
    dialect = clevercsv.Sniffer().sniff(sample, delimiters=set(",;\t") & set("".join(naming) or sample))
    separator = dialect.delimiter if dialect and dialect.delimiter else ","  # one column shows none
    # A quote that is never closed swallows all later rows. It then swallows this last, empty one too.
    reader = csv.reader(io.StringIO(text + "\n\n", newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    line = 1
    for row in reader:
        rows[line] = [cell.strip() for cell in row]
        line = reader.line_num + 1
    if rows[max(rows)]:
        raise ValueError(f"line {max(rows)} opens a quote that is never closed. Close it, or delete it")
    return {line: row for line, row in rows.items() if any(row)}, separator


def find_table(rows, separator, names, default_header):
    """Returns the header, which is the row with most of the names, and a frame of the cells below it."""
    if not rows:
        raise ValueError("it is empty")
    wanted = {name.strip().casefold() for name in names}

    def likeness_to_header(line):
        # A title may hold a column's name too, but it has fewer cells than the header.
        filled = [cell.casefold() for cell in rows[line] if cell]
        return len(wanted.intersection(filled)), len(filled)

    header_line = max(rows, key=likeness_to_header)
    header = rows[header_line]
    if default_header and all(FIGURES_ONLY.match(cell) for cell in header):
        header_line = 0
        header = [*default_header, *[""] * len(header)][: len(header)]
    body = {line: row for line, row in rows.items() if line > header_line}
    width = len(header)
    if width == 1:
        # With one column there is nothing to separate, so a comma is part of its cell.
        body = {line: [separator.join(row)] for line, row in body.items()}
    for line, row in body.items():
        if any(row[width:]):
            raise ValueError(
                f"line {line} has more cells than the header. Decimal commas need semicolons between cells"
            )
    padded = [(row + [""] * width)[:width] for row in body.values()]
    return header, pd.DataFrame(padded, index=list(body), columns=range(width), dtype=object)


def find_columns(header, names, optional, remedy):
    """Returns the place of each name in the header. Letter case matters only to tell two columns apart."""
    places = {}
    for name in names:
        alike = [place for place, cell in enumerate(header) if cell.casefold() == name.strip().casefold()]
        exact = [place for place in alike if header[place] == name]
        found = exact or alike
        if len(found) > 1:
            raise ValueError(f"it has {len(found)} columns named {name!r}. Rename all but one")
        if found:
            places[name] = found[0]
        elif name not in optional:
            raise ValueError(f"it has no column {name!r}, only {header}. {remedy}".rstrip(". "))
    return places


def mostly(flags):
    """Says whether more than half of the flags are true."""
    return flags.mean() > 0.5


def find_key(cells, may_have_gaps):
    """Returns the place of the column that tells data from other rows, or None.

    That is the first column of dates, or else the first column if it has a number in every row of data.
    """
    for place in cells:
        if mostly(matches(DATE, cells[place])):
            return place
    if 0 not in may_have_gaps and mostly(matches(HAS_DIGIT, cells[0])):
        return 0
    return None


def at_foot(flags):
    """Keeps only the unbroken run of true flags at the foot of the table."""
    return flags[::-1].cummin()[::-1]


def without_totals(cells, key, wanted, path):
    """Leaves out the rows that say they are totals, and footnotes. Refuses other rows that might be either.

    `key` is from `find_key`, and `wanted` holds the places of the columns that are to be read.
    """
    labels = pd.DataFrame({place: matches(TOTALS, cells[place]) for place in cells})
    # A word that the first row and most others have, as in "Total return", is no label.
    labels &= ~(labels.iloc[:1].any() & mostly(labels))
    is_labelled = labels.any(axis=1)
    starts_with_label = labels[0]
    if key is None:
        is_left_out = at_foot(is_labelled)
        is_suspect = starts_with_label
    else:
        is_dated = matches(DATE, cells[key])
        lacks_key = ~is_dated if mostly(is_dated) else labels[key] | ~matches(HAS_DIGIT, cells[key])
        lacks_values = (cells[list(wanted - {key})] == "").all(axis=1)
        is_left_out = (lacks_key & is_labelled) | (at_foot(lacks_key) & lacks_values)
        is_suspect = starts_with_label | at_foot(lacks_key | is_labelled)
        if mostly(is_dated):
            is_suspect |= lacks_key

    def shown(line):
        return " ".join(cell for cell in cells.loc[line] if cell)

    in_doubt = cells.index[is_suspect & ~is_left_out]
    if len(in_doubt):
        raise ValueError(
            f"line {in_doubt[0]}, {shown(in_doubt[0])!r}, is unlike the other rows. "
            "If it holds totals or units, delete it; if data, write it like the others"
        )
    for line in cells.index[is_left_out]:
        print(f"{path}: line {line} is left out as totals or a note: {shown(line)}", file=sys.stderr)
    return cells[~is_left_out]


def refuse_a_final_sum(numbers):
    """Refuses a last row that is the sum of three or more above it, because totals need have no label."""
    above = numbers.iloc[:-1]
    last = numbers.iloc[-1]
    # Only a figure that is larger than all others is suspect enough to allow for rounding.
    tolerance = np.where(last.abs() > above.abs().max(), ROUNDING_OF_TOTALS, 1e-9) * last.abs()
    if len(above) >= 3 and ((above.sum() - last).abs() < tolerance).all():
        raise ValueError(
            f"line {last.name} is the sum of the rows above. If it holds totals, delete it; "
            "if data, add a column of dates"
        )


def convert(column, kind, mark, date_format):
    """Turns a column of text into values of its kind. `mark` is the decimal mark."""
    if kind == "date":
        return as_dates(column, date_format)
    if kind == "text":
        require(column != "", column, "Fill it in")
        return column
    is_gap = matches(GAP, column)
    if kind == "text or gap":
        return column.mask(is_gap)
    numbers = column.map(lambda cell: as_number(cell, mark)).astype(float)
    is_good = np.isfinite(numbers)
    if kind == "number or gap":
        is_good |= is_gap
    require(is_good, column, f"Use a number like 1234{mark}5")
    if is_gap.all():
        raise ValueError(f"column {column.name!r} has no numbers")
    if kind == "whole number":
        require(numbers % 1 == 0, column, "Use a whole number")
        return numbers.astype(int)
    return numbers


def as_number(cell, mark):
    """Returns the cell's value with this decimal mark, or NaN. Other marks may only group thousands."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    grouping = r"[\s',]" if mark == "." else r"[\s'.]"
    whole = rf"\d+|[1-9]\d?\d?({grouping}\d\d\d)+"
    if not re.fullmatch(rf"[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", cell):
        return np.nan
    return float(re.sub(grouping, "", cell).replace(mark, "."))


def find_decimal_mark(cells, separator):
    """Returns the mark that makes most cells numbers, so a single cell like 0,5 settles what 1,234 means."""
    with_point = cells.map(as_number, mark=".")
    with_comma = cells.map(as_number, mark=",")
    lead_of_comma = with_comma.count().sum() - with_point.count().sum()
    if lead_of_comma == 0:
        for name in cells:
            differs = (with_point[name] - with_comma[name]).abs() > 0
            # Points group thousands only where semicolons separate the cells.
            may_group = matches(".*,", cells[name]) | (separator == ";")
            require(
                ~(differs & may_group), cells[name], "Its mark may group thousands. Set --decimal to . or ,"
            )
    return "," if lead_of_comma > 0 else "."


def dates_in_order(column, order):
    """Parses dates whose first two parts are in this order, such as ("day", "month"). Others give NaT."""
    preference = {"dayfirst": order[0] == "day", "yearfirst": order[0] == "year"}
    parse = functools.partial(pd.to_datetime, format="mixed", errors="coerce", utc=True, **preference)
    # Where the order does not fit, pandas takes another in silence. So compare with the figures as written,
    # leaving out the time, whose zone may move the day.
    days = parse(column.str.extract(f"^({DATE.pattern})", DATE.flags)[0])
    written = column.str.extract(r"^(\d+)(?:\W+(\d+))?").astype(float)
    fits = days.notna()
    for place, part in enumerate(order):
        fits &= written[place].isna() | (written[place] % 100 == getattr(days.dt, part) % 100)
    return parse(column).where(fits)


def as_dates(column, date_format):
    """Parses dates in the one order that fits the whole column, which a single 31/01/2024 settles."""
    readings = [pd.to_datetime(column, format=date_format or "ISO8601", errors="coerce", utc=True)]
    if not date_format and readings[0].isna().any():
        readings += [dates_in_order(column, order) for order in DATE_ORDERS]
    best = max(readings, key=pd.Series.count)
    remedy = "Set --date-format, such as %d/%m/%Y"
    require(best.notna(), column, f"All dates need one form. {remedy}")
    for other in readings:
        if other.notna().all():
            line = (other != best).idxmax()
            doubt = f"It may be {best[line]:%d %B %Y} or {other[line]:%d %B %Y}"
            require(other == best, column, f"{doubt}. {remedy}")
    return best
