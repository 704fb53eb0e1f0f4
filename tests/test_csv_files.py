"""The examples' reader, on files as people and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest

from examples.csv_files import read_columns

SIGHTINGS = {"date": "date", "east": "number", "north": "number"}
RETURNS = {"return": "number or gap"}
PLAIN = "date,east,north\n2024-03-01,1.5,2\n2024-03-02,-3,4\n2024-03-14,1250.25,6\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, kinds=SIGHTINGS, **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, kinds, **options)

    return read


def dated(form):
    lines = PLAIN.splitlines()
    return "\n".join([lines[0], *(f"{pd.Timestamp(line[:10]):{form}}{line[10:]}" for line in lines[1:])])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        f"Zählung\n{SEMICOLONS}".encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("date,east", "DATE , East"),
        PLAIN.replace(",", " ; ") + ";;\n\n",
        PLAIN.replace("\n", ",\r\n \r\n,,\r\n"),
        PLAIN.replace("1250.25", '"1,250.25"').replace("-3,", "\N{MINUS SIGN}3e0,"),
        SEMICOLONS,
        SEMICOLONS.replace("1250", "1.250"),
        SEMICOLONS.replace("1250", "1\N{NO-BREAK SPACE}250"),
        f"Rats, by date, east, and plot, in 2024\nDate;2024-04-01\n\n{SEMICOLONS}",
        *map(dated, ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y 00:00", "%Y/%m/%d", "%d %b %Y", '"%B %d, %Y"']),
        "Rats, mice, voles\n" * 20 + SEMICOLONS,
        dated("%d/%m/%Y").replace("14/03/2024", "14/03/2024 00:00"),
        PLAIN + "Total,1248.75,12\nSource: the survey of 2024\n",
    ],
)
def test_forms_of_one_table(content, read):
    table = read(content)
    assert list(table["east"]) == [1.5, -3, 1250.25] and list(table["north"]) == [2, 4, 6]
    assert list(table["date"]) == [pd.Timestamp(2024, 3, day, tz="UTC") for day in (1, 2, 14)]


@pytest.mark.parametrize(
    "content",
    [
        "return\n0.5\nNaN\n-1\n\n",
        "Return\n0,5\nNA\n-1\n",
        "Return\n\nday,return\n1,0.5\n2,\n3,-1\n",
        "Return,return\n7,0.5\n8,n/a\n9,-1\n",
        "return,note\n0.5,average day\n,\N{EM DASH}\n-1,\n",
        "kind,return\nTotal return,0.5\nTotal return,\nTotal return,-1\n",
    ],
)
def test_returns_keep_their_gaps(content, read, capsys):
    np.testing.assert_array_equal(read(content, RETURNS)["return"], [0.5, np.nan, -1])
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("date,return\n2024-01-02,1\n2024-01-03,2\nTotal,3\n", 4),
        ("date,return\n2024-01-31,1\nSubtotal Jan 2024,1\n2024-02-01,2\n", 3),
        ("day;return\nSumme;3\n1;1\n2;2\n", 2),
        ("day,return\nMon,1\nTue,2\nAverage:,1.5\n", 4),
        ("return,note\n1,\n2,\n3,TOTAL\n", 4),
    ],
)
def test_labelled_totals_are_left_out_with_a_notice(content, line, read, capsys):
    assert list(read(content, RETURNS)["return"]) == [1, 2]
    assert f"line {line} is left out" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,return\n2024-01-02,1\n2024-01-03,2\n,3\n", "line 4, '3', is unlike"),
        ("date,return\n2024-01-02,1\nYhteensä 2024,1\n2024-01-03,2\n", "line 3, .* is unlike"),
        ("date,return,note\n2024-01-02,1,\n2024-01-03,2,\n2024-01-03,3,total\n", "line 4, .* is unlike"),
        ("day,return\n1,1\n2,2\nAll,3\n", "line 4, 'All 3', is unlike"),
        ("day,return\nMon,1\nTotal,1\nTue,2\n", "line 3, .* is unlike"),
        ("return\n0.5\n-1\n0.25\n-0.25\n", "line 5 is the sum"),
        ("return\n1.11\n2.22\n3.33\n6.67\n", "line 5 is the sum"),
        ("day,return\n1,0,5\n", "line 2 has more cells"),
        ("day;return\n1;1.250\n2;3\n", "line 2: cannot read return '1.250'.*--decimal"),
        ('day,return\n1,2\n2,"1,250"\n', "line 3: cannot read return '1,250'.*--decimal"),
        ("day;return\n1;0,5\n2;0.5\n3;0,7\n", "line 3: cannot read return '0.5'"),
        ("return\n1\ninf\n", "line 3: cannot read return 'inf'"),
        ("day,return\n1,\n", "has no numbers"),
        ("RETURN,Return\n1,2\n", "2 columns named 'return'"),
        ('return,note\n1,"windy\n2,\n', "line 2 opens a quote"),
        ("return\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\xa4\x9b", "Save the sheet as CSV"),
        ("return\n1\n".encode("utf-16-le"), "--encoding"),
    ],
)
def test_doubtful_returns_are_refused(content, message, read):
    with pytest.raises(SystemExit, match=message):
        read(content, RETURNS)


def test_a_dated_row_is_data_though_it_equals_the_sum(read):
    rows = "".join(f"2024-01-0{day},{value}\n" for day, value in enumerate([1, 2, 3, 6], 1))
    assert list(read(f"date,return\n{rows}", RETURNS)["return"]) == [1, 2, 3, 6]


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.25), (",", 1250)])
def test_the_decimal_mark_can_be_given(decimal, value, read):
    assert read("day;return\n1;1.250\n", RETURNS, decimal=decimal)["return"][0] == value


def test_dates_are_not_guessed(read):
    content = dated("%d/%m/%Y").replace("14/", "04/")
    with pytest.raises(SystemExit, match=r"line 2: .* 01 March 2024 or 03 January 2024\. Set --date-format"):
        read(content)
    assert list(read(content, date_format="%m/%d/%Y")["date"].dt.month) == [1, 2, 4]
    with pytest.raises(SystemExit, match="01 March 2024 or 24 March 2001"):
        read(dated("%d/%m/%y"))
    with pytest.raises(SystemExit, match="line 3: cannot read date '02/03/2024'"):
        read(PLAIN.replace("2024-03-02", "02/03/2024"))


@pytest.mark.parametrize("form", ["%d/%m/%y 00:30+02:00", "%d-%b-%y", "%Y-%d-%m", "%d %B"])
def test_an_order_that_is_in_doubt_or_unknown_is_refused(form, read):
    with pytest.raises(SystemExit, match="Set --date-format"):
        read(dated(form))


def test_a_time_zone_may_move_the_day(read):
    assert read(dated("%d/%m/%Y 00:30+02:00"))["date"][0] == pd.Timestamp("2024-02-29 22:30", tz="UTC")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_accents_are_read_without_an_option(encoding, read):
    table = read("°C;Größe\n1,5;é\n".encode(encoding), {"°C": "number", "Größe": "text"})
    assert table.to_numpy().tolist() == [[1.5, "é"]]


def test_another_encoding_can_be_given(read):
    content = "вид,вес\nёж,2\n".encode("cp1251")
    assert read(content, {"вид": "text", "вес": "number"}, encoding="cp1251")["вид"][0] == "ёж"
    with pytest.raises(SystemExit, match="unknown encoding: cyrilic"):
        read(content, encoding="cyrilic")


@pytest.mark.parametrize(
    "content", ["1,2.125,-1\n", "1;2,125;-1\n2;0,5;-1\n", "Boxes\nleft,frame\n2.125,1\n"]
)
def test_a_file_may_lack_its_header_and_an_optional_column(content, read):
    kinds = {"frame": "whole number", "left": "number", "score": "number"}
    table = read(content, kinds, optional=["score"], default_header=["frame", "left"])
    assert table.iloc[0].to_dict() == {"frame": 1, "left": 2.125}


def test_times_of_day_are_kept(read):
    assert list(read(dated("%m/%d/%Y 1:30 PM"))["date"].dt.strftime("%d %H:%M"))[-1] == "14 13:30"


@pytest.mark.parametrize(
    ("row", "message"), [("1,,a", "left ''"), ("1.5,10,a", "whole number"), ("1,10,", "id ''")]
)
def test_a_faulty_cell_is_named(row, message, read):
    kinds = {"frame": "whole number", "left": "number", "id": "text"}
    assert read("frame,left,id\n2.0,10,007\n", kinds).to_numpy().tolist() == [[2, 10, "007"]]
    with pytest.raises(SystemExit, match=f"line 2: .*{message}"):
        read(f"frame,left,id\n{row}\n", kinds)
