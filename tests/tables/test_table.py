"""Tables of points as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wossurrogate.tables._table import read_table

POINTS = [[0.25, 0.5], [1.125, -3.0], [1234.5, 0.75]]
CLEAN = "x,y\n0.25,0.5\n1.125,-3\n1234.5,0.75\n"
BODY = CLEAN.removeprefix("x,y\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "capitals and units": "X (mm), Y [mm]\n" + BODY,
    "numbered from 0": "x0,x1\n" + BODY,
    "numbered from 1": "x_1,x_2\n" + BODY,
    "other names": "u,v\n" + BODY,
    "reversed": "y,x\n0.5,0.25\n-3,1.125\n0.75,1234.5\n",
    "reversed, within longer names": "Position Y,posX\n0.5,0.25\n-3,1.125\n0.75,1234.5\n",
    "latitude first": "Lat,Lon\n0.5,0.25\n-3,1.125\n0.75,1234.5\n",
    "northing first": "N,E\n0.5,0.25\n-3,1.125\n0.75,1234.5\n",
    "a survey": "P,N,E,H\n1,0.5,0.25,9\n2,-3,1.125,9\n3,0.75,1234.5,9\n",
    "commented out": "x,y\n#7,7\n"
    + BODY.replace("-3\n", "-3\n##7.5,7\n#\n####\n#see 3\n  # 7,7\n"),
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN.removeprefix("x;y\n"),
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " ").removeprefix("x y\n"),
    "quoted decimal commas": 'x,y\n"0,25","0,5"\n"1,125",-3\n"1234,5","0,75"\n',
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\xa0234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "     x     y\n  0.25 \t 0.5\n 1.125    -3 \n1234.5  0.75\n",
    "comma and space": BODY.replace(",", ", "),
    "savetxt": "# made today\n# x y\n" + BODY.replace(",", " "),
    "savetxt with commas": "# y,x\n0.5,0.25\n-3,1.125\n0.75,1234.5\n",
    "comments": '# a "quote\n' + CLEAN.replace("-3\n", '-3\n# 7,"7\n'),
    "pandas index": ",x,y\n0,0.25,0.5\n1,1.125,-3\n2,1234.5,0.75\n",
    "pandas defaults": ",0,1\n0,0.25,0.5\n1,1.125,-3\n2,1234.5,0.75\n",
    "row numbers": "#,x,y\n1,0.25,0.5\n2,1.125,-3\n3,1234.5,0.75\n",
    "names, no header": "#1,0.25,0.5\nwell 2,1.125,-3\nc,1234.5,0.75\n",
    "zero heights": "x,y,z\n" + BODY.replace("\n", ",0.0\n"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,\n"),
    "no last line feed": CLEAN.strip(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": "x,y\n" + BODY.replace("\n", ",\n"),
    "title": "Survey 3 of 2024\n\n" + CLEAN,
    "title, no header": "Survey 3 of 2024\n" + BODY,
    "padded title": "Survey,\n,\n" + CLEAN,
    "title that mentions the axes": "Values of y and x\n" + CLEAN.replace(",", " "),
    "export details": "Exported,2024\nRows,3\n" + CLEAN,
    "units row": "x,y\nmm,mm\n" + BODY,
    "no units": "x,y\n-,-\n" + BODY,
    "Excel's separator line": "sep=;\n" + GERMAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "typographic": CLEAN.replace("-", "−").replace("0.25", "０.２５"),
    "exponents": CLEAN.replace("0.25", "2.5E-01").replace("0.75", "7.5D-1"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_gives_the_clean_result(text):
    assert read_table(text.encode(), 2).points.tolist() == POINTS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(encoding):
    table = read_table("x;y;Gerät\r\n0,25;0,5;Süd €\r\n".encode(encoding), 2)
    assert table.points.tolist() == [[0.25, 0.5]]
    assert (table.columns[2][0], table.columns[2][1][0]) == ("Gerät", "Süd €")


@pytest.mark.parametrize("name", ["°C", "é", "\xa0", "ÄÖÜ"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
def test_one_accent_in_a_short_file(name, encoding):
    table = read_table(f"x,y,({name})\n0.5,0,a\n".encode(encoding), 2)
    assert table.columns[2][0] == f"({name})"


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "cp1251"])
def test_numbers_are_read_in_any_code_page(encoding):
    assert read_table("x,y,Я\n0.5,2,Ж…\n".encode(encoding), 2).points.tolist() == [[0.5, 2]]


REFUSED = [
    ("", "empty"),
    ("\ufeff\n", "empty"),
    ("x,y\n", "no rows"),
    ("PK\x03\x04", "spreadsheet"),
    ("\x01\x02\x03\x00" * 50, "no rows of numbers"),
    ("x,y\n1,2\nnan,3\n", "line 3, column x: 'nan'"),
    ("x,y\nn/a,n/a\n1,2\n", "line 2, column x: 'n/a'"),
    ("x,y\n1,2\n#N/A,2\n", "line 3, column x: '#N/A'"),
    ("x,y\n1,2\n\n3,\n", "line 4, column y: the value is missing"),
    ("name,x,y\na,-,-\nb,1,2\n", "line 2, column x"),
    ("name,x,y\na,,\nb,1,2\n", "line 2, column x"),
    ("x,y\n1,2\n####,2\n", "line 3, column x: '####'"),
    ("x,y\n#1,2\n", "commented out"),
    ("x,y\n1,1e999\n", "line 2, column y"),
    ("x,y\n1,1_0\n", "line 2, column y"),
    ("x,y\n1,10²\n", "line 2, column y"),
    ("0.5,abc\n1,2\n3,4\n", "line 1, column y: 'abc'"),
    ("0.5\n1,2\n3,4\n", "line 1 has 1 value"),
    ("x,y\n0,5,0,25\n", "line 2 has 4 values"),
    ("0,5,0,25\n", "4 columns of numbers"),
    ("0.1, 0.2, 0.3\n", "3 columns of numbers"),
    ("x,y,z\n1,2,0\n1,2,3\n", "line 3 has a value for z"),
    ("id,x,depth\n1,2,3\n", "needs x, y"),
    ("x,y,X\n1,2,3\n", "two columns"),
    ("x y name\n1 2 a\n1 b\n", "line 3 has 2 values"),
    ('x,y\n0.5,"1,234"\n', "line 2, column y: '1,234' could be 1.234 or 1234"),
    ("x\ty\n1,234\t2\n", "could be 1.234 or 1234"),
    ("x;y\n0,5;1.234\n", "could be 1.234 or 1234"),
    ('x,y,name\n1,2,"a\n3,4,b\n', "line 2: a quotation mark"),
    ("name,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4 is labelled 'Total'"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_names_the_line_and_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read_table(text.encode(), 2)


@pytest.mark.parametrize("text", ["0.5\n2\n", "x\n0,5\n2\n", "name,x\na,0.5\nb,2\n", "t\n.5\n2\n"])
def test_one_dimension(text):
    assert read_table(text.encode(), 1).points.tolist() == [[0.5], [2.0]]


def test_many_dimensions_go_by_name():
    header = ",".join(f"x{axis}" for axis in reversed(range(11)))
    data = f"{header}\n{','.join(map(str, range(11)))}".encode()
    assert read_table(data, 11).points.tolist() == [list(range(10, -1, -1))]
    with pytest.raises(ValueError, match="value for x10"):
        read_table(data.replace(b"\n0", b"\n5"), 10)


def test_columns_can_be_chosen():
    data = b"a,b,c\n1,2,3\n"
    assert read_table(data, 2, ["C", 0]).points.tolist() == [[3, 1]]
    with pytest.raises(ValueError, match="no column 'd'"):
        read_table(data, 2, ["a", "d"])


def test_other_columns_stay_text_and_rows_keep_their_lines():
    table = read_table(b'id,x,y,note\n007,1,2,"two\nlines"\n\n008,3,4\n', 2)
    assert {name: cells.tolist() for name, cells in table.columns} == {
        "id": ["007", "008"],
        "x": [1, 3],
        "y": [2, 4],
        "note": ["two\nlines", ""],
    }
    assert table.lines.tolist() == [2, 5]


@pytest.mark.parametrize("name", ["# 1, north", "#", "##3", "#a", "a\n# b", 'a\n# "b"'])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("header", ["name,x,y\n", "name,x,y,note\n", ""])
def test_a_name_with_a_hash_is_no_comment(name, place, header):
    names = ["p", "q"]
    names.insert(place, name)
    cells = ['"' + x.replace('"', '""') + '"' if " " in x else x for x in names]
    rows = [f"{cell},{row}\n" for cell, row in zip(cells, BODY.split(), strict=True)]
    table = read_table((header + "# a,7,7\n".join(rows)).encode(), 2)
    assert (table.points.tolist(), table.columns[0][1].tolist()) == (POINTS, names)


def test_a_clean_table_keeps_its_text_and_lines():
    table = read_table("Title\nid;x;y;note\n007;1;2; Süd \n008;3;4;\n\n".encode(), 2)
    assert [cells.tolist() for _, cells in table.columns] == [
        ["007", "008"],
        [1, 3],
        [2, 4],
        ["Süd", ""],
    ]
    assert table.lines.tolist() == [3, 4]


def test_a_fault_far_down_is_found():
    with pytest.raises(ValueError, match="line 3002, column y"):
        read_table(("x,y\n" + "1,2\n" * 3000 + "1,two\n").encode(), 2)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    data=st.data(),
    dim=st.integers(1, 4),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    has_header=st.booleans(),
)
def test_any_numbers_come_back_exactly(data, dim, style, has_header):
    row = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=dim, max_size=dim)
    rows = [[0.5] * dim, *data.draw(st.lists(row, max_size=4))]
    lines = [[f"x{axis}" for axis in range(dim)]] * has_header
    lines += [[repr(value).replace(".", style[1]) for value in row] for row in rows]
    text = "\n".join(style[0].join(line) for line in lines)
    np.testing.assert_array_equal(read_table(text.encode(), dim).points, rows)


@pytest.mark.parametrize("first", ["0.1;0.2", "0.1\t0.2", "0.1 0.2", "0,1;0,2"])
def test_a_first_row_with_another_separator_is_not_taken_for_a_title(first):
    with pytest.raises(ValueError, match="line 1"):
        read_table(f"{first}\n{BODY}{BODY}".encode(), 2)
