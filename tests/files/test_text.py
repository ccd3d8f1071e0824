import numpy as np
import pytest

from parvarpro.errors import InputError
from parvarpro.files import decoding, read_array, read_matrix, read_text

SIGNAL = [1.5, -2.25, 300.0]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="", encoding="utf-8"):
        (tmp_path / "data.CSV").write_bytes(text.encode(encoding))
        return f"{tmp_path / 'data.CSV'}{name and ':'}{name}"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2.25\n300",
        "1.5\r\n\r\n-2.25\r300\r\n\x1a",
        "1.5, -2.25, 3e2\n",
        "1,5;-2,25;300\n",
        "1,5 -2,25 300\n",
        "0.15D+01\n-.225d1\n0.3000+003\n",
        "１．５\n−2.25\n３００\n",
        "# a comment\n% another\n1.5 # inline\n! more\n-2.25\n// 7\n300\nEND\n",
        "Lamp spectrum 2024\n\nsignal\n1.5\n-2.25\n300\n",
        "Channel 1\n1.5\n-2.25\n300\n",
        "Exposure time: 0.5\n1.5\n-2.25\n300\n",
        "Current\nnA\n1.5\n-2.25\n300\n",
        "signal\n1,5\n-2,25\n300\n",
        "1,50\n-2,25\n300,00\n",
        "sep=;\n1,5\n-2,25\n300\n",
        '"1,5"\n"-2,25"\n"300"\n',
        "t,y\n0,1.5\n,\n1,-2.25\n2,300\n,\n",
        "t,y,\n0,1.5,\n1,-2.25\n2,300,,\n",
        "Lamp, cold\nExposure,30\nt,y\ns,V\n0,1.5\n1,-2.25\n2,300\n",
        "Lamp;\n0,5;1,5\n1,5;-2,25\n2,5;300\n",
        "t\ty\n0,5\t1,5\n1,5\t-2,25\n2,5\t300\n",
        "0\t\t1.5\n1\t\t-2.25\n2\t\t300\n",
        "0,\t1.5\n1,\t-2.25\n2,\t300\n",
        "  t      y\n----- -----\n  0    1.5\n  1  -2.25\n  2    300\n",
        '"t","y"\n"0","1.5"\n"1","-2.25"\n"2","300"\n',
        ",t,y\n0,0.1,1.5\n1,0.2,-2.25\n2,0.3,300\n",
        "day,y\n2024-01-01 10:00,1.5\n2024-01-02 10:00,-2.25\n2024-01-03 10:00,300\n",
        "Tag;y\n01.02.2024;1,5\n02.02.2024;-2,25\n03.02.2024;300\n",
        "site,y\nnorth,1.5\nsouth,-2.25\neast,300\n",
    ],
)
def test_a_signal_as_people_save_it(saved, text):
    assert read_array(saved(text)).tolist() == SIGNAL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    text = "Zeit [µs];Höhe €\r\n0;1,5\r\n1;-2,25\r\n2;300\r\n"
    assert read_array(saved(text, "höhe €", encoding)).tolist() == SIGNAL
    assert read_text(saved(text, encoding=encoding)) == text.replace("\r", "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t,counts\n1,5\n2,7\n", [5, 7]),
        ("sep=,\n1,5\n2,7\n", [5, 7]),
        ("".join(f"{i},{i * i % 7}\n" for i in range(12)), [i * i % 7 for i in range(12)]),
        ("sep=;\n1,234.5\n2,345.5\n", [1234.5, 2345.5]),
        ("1,5\n" + "0\n" * 30, [1.5] + [0] * 30),
        ("0;1.234,5\n1;2.000\n", [1234.5, 2000]),
        ('0,"1,234.5"\n1,"2,000"\n', [1234.5, 2000]),
        ("1\u00a0234,5\n2\u202f000,5\n", [1234.5, 2000.5]),
        ("0;1,234\n1;2,345\n", [1.234, 2.345]),
        ("0;1.234\n1;2.345\n", [1.234, 2.345]),
        ("0,5\t1,234\n1,5\t2,345\n", [1.234, 2.345]),
        ("0,5;1.234\n1,5;987\n", [1234, 987]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("An image\na;b;c\n1,5;2;3\n4;5;6,5\n", [[1.5, 2, 3], [4, 5, 6.5]]),
        ('"","V1","V2","V3"\n"1",7,8,9\n"2",4,5,6\n', [[7, 8, 9], [4, 5, 6]]),
    ],
)
def test_what_commas_and_points_mean(saved, text, expected):
    assert read_array(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("t,y,z\n0,1.5,9\n1,-2.25,9\n2,300,9\n", "Y"),
        ("t,Y,y\n0,9,1.5\n1,9,-2.25\n2,9,300\n", "y"),
        ('t,y,note\n0,1.5,\n1,-2.25,"cold, wet"\n2,300,n/a\n', "y"),
        ("t,y,z\n0,1.5,NaN\n1,-2.25,\n2,300,9\n", "y"),
        ("t,y,z\ns,V,V\n0,1.5,9\n1,-2.25,9\n2,300,9\n", "y"),
        ("# t y z\n0 1.5 9\n1 -2.25 9\n2 300 9\n", "y"),
        ("t (s) y (V) z (V)\n0 1.5 9\n1 -2.25 9\n2 300 9\n", "y"),
        ("Data:  y  x\n1.5 0\n-2.25 1\n300 2\n", "y"),
        ("t,I: a/b\n0,1.5\n1,-2.25\n2,300\n", "I: a/b"),
        ("PM2.5\n1.5\n-2.25\n300\n", "PM2.5"),
        ("0 1.5 9\n1 -2.25 9\n2 300 9\n", "column2"),
    ],
)
def test_a_named_column(saved, text, name):
    assert read_array(saved(text, name)).tolist() == SIGNAL


@pytest.mark.parametrize(
    "bad", ["NaN", "-inf", "n/a", "#DIV/0!", "#N/A", "1.2.3", "1.5x", "about 1.5", "O.5", "<0.1", "1_0", '""']
)
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("template", ["{}", "{},0.5", "0.5;{}", "0.5 {}", "0.5\t{}\t2.5"])
@pytest.mark.parametrize("title", ["", "A title\n"])
def test_a_bad_cell_is_never_skipped(saved, bad, row, template, title):
    rows = [template.format(bad if index == row else f"{index}.25") for index in range(5)]
    with pytest.raises(InputError, match=rf"data\.CSV, line {row + 1 + bool(title)}\b"):
        read_array(saved(title + "\n".join(rows)))


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("1,5\n2,5\n3,5\n", "", "line 1: '1,5' is ambiguous.*sep=;"),
        ("2024 survey of the lamps\n1,5\n2,25\n", "", "line 2: '1,5' is ambiguous"),
        ("1,234,567\n2,345,678\n", "", "ambiguous"),
        ("1 2 3 4\n1\t2\t3\t4\n5\t6\t7\t8\n", "", "line 1"),
        ("1.5\n1e999\n", "", "line 2.*not a finite number"),
        ("1,,2,3\n4,,5,6\n", "", "line 1, column 2: the cell is empty"),
        ("t,y,note\n0,1.5,cold\n1,2.5,warm\n", "", "column 3.*pick another"),
        ("Lamp run, cold\n9967,5\n13157,7\n", "", "ambiguous"),
        ("0,12\n1,15\n2\n", "", "ambiguous"),
        ("1,234.5\n1,100.5\n", "", "ambiguous"),
        ("0\t1,234\n1\t2,345\n", "", "line 1, column 2: '1,234' is ambiguous"),
        ("0;1.234\n1;987\n", "", "thousands separator"),
        ("0;1,5\n1;2.5\n", "", "line 2, column 2.*another decimal mark"),
        ("t,y\n0,5,1,25\n1,5,2,75\n", "", "line 1: the header names 2 columns"),
        ("t,y\n0.5,\n1.5,\n", "", "line 2, column 2: the cell is empty"),
        ("0.5,\n1.5,2.5\n2.5,3.5\n", "", "line 1, column 2: the cell is empty"),
        ("1.5,,2.5\n", "", "column 2: the cell is empty"),
        ("0.5\n1.5 2.5\n2.5 3.5\n", "", "line 1: .* 1 cell"),
        ("0.5,1.5\n1.5,2.5\n2.5\n", "", "line 3: .* 1 cell"),
        ("1.5\n2.5\noops\n", "", "line 3, column 1: 'oops' is not a number"),
        ("oops,1.5\n1,2.5\n2,3.5\n", "", "line 1, column 1"),
        ("t,y,z\n0,1.5,2\n1,2.5,2\nTotal,4,4\n", "y", "line 4.*'Total'"),
        ("site,y\nnorth,1.5\nsouth,2.5\nMean,2\n", "", "line 4.*'Mean'"),
        ("t,y\n0,1.5\nt,y\n1,2.5\n", "", "line 3"),
        ("0,1,2\n0.5,1.5,2.5\n", "", "may number the columns"),
        ("(1,2)\t(3,4)\n(5,6)\t(7,8)\n", "", "line 1.*complex"),
        ("t,y\n", "", "no rows of numbers"),
        ("# nothing\n", "", "no numbers"),
        ("", "", "empty"),
        ("1\0\0\0\x07\x08", "", "neither text"),
        ("t,y\n0,1.5\n", "z", "no column 'z'.*t, y"),
        ("y,y\n0,1.5\n", "y", "more than one column"),
    ],
)
def test_refusals_name_the_place(saved, text, name, message):
    with pytest.raises(InputError, match=message):
        read_array(saved(text, name))


@pytest.mark.parametrize(
    ("text", "expected"), [("1,2\n3,4\n", [[1, 2], [3, 4]]), ("1 2 3\n", [[1, 2, 3]]), ("1\n2\n", [[1], [2]])]
)
def test_a_matrix_is_the_whole_table(saved, text, expected):
    assert read_matrix(saved(text)).tolist() == expected


@pytest.mark.parametrize("spell", [str, lambda text: text.replace(".", ",").replace("e", "D")])
def test_every_digit_is_kept(saved, spell):
    values = np.random.default_rng(0).normal(size=(50, 4)) * np.logspace(-300, 300, 4)
    text = "\n".join(";".join(f"{value:.16e}" for value in row) for row in values)
    np.testing.assert_array_equal(read_array(saved(spell(text))), values)


def test_read_text_refusals(tmp_path, saved, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
    monkeypatch.setattr(decoding, "MAX_TEXT_BYTES", 3)
    with pytest.raises(InputError, match="limit"):
        read_text(saved("1\n2\n"))


@pytest.mark.parametrize(
    "text",
    [
        't,y,note\n0,1.5,"first line\nsecond, line"\n1,-2.25,ok\n2,300,"a\n\n""b""\nc"\n',
        '"Time\n(s)",y,note\n0,1.5,a\n1,-2.25,b\n2,300,c\n',
        't,y,note\n0,1.5,cold\n1,-2.25,"\n2,300,"\n',
        't,y,note\n0,1.5,5" disc\n1,-2.25,"unclosed\n2,300,ok\n',
    ],
)
def test_quotes_take_no_rows_with_them(saved, text):
    assert read_array(saved(text, "y")).tolist() == SIGNAL


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,y,note\n0,1.5,"a\nb"\n1,oops,c\n', "line 4, column 2: 'oops'"),
        ('t,y,note\n0,1.5,"open\n1,2.5,b\n2,3.5,shut"\n', "line 2: a quote opens.*line 3"),
        ("<Run>\n<Data>\n" + "0.5 1.5\n" * 40 + "</Data>\n" + "<Gain>high</Gain>\n" * 30, "line 43.*</Data>"),
        ("[Data]\nt,y\n" + "0.5,1.5\n" * 40 + "[Footer]\nGain = 3\nMode = 1\n", r"line 43.*\[Footer\]"),
    ],
)
def test_the_line_that_stops_the_reading_is_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_array(saved(text, "column2"))


def test_utf_16_needs_its_byte_order_mark(saved):
    with pytest.raises(InputError, match="UTF-16 without a byte-order mark"):
        read_array(saved("1.5\n2.5\n", encoding="utf-16-le"))


@pytest.mark.parametrize("row", [100, 131_072, 262_144])
@pytest.mark.parametrize(
    ("odd", "outcome"),
    [
        ("7;1.234,5", 1234.5),
        ("7;1,5D+01 # note", 15),
        ("7;#WERT!", "not a finite number"),
        ("7;2.5", "another decimal mark"),
        ("7;1;2", "3 cell"),
        ("7;1;2;3", "4 cell"),
    ],
)
@pytest.mark.slow
def test_an_odd_row_far_from_the_ends_of_a_long_table(saved, row, odd, outcome):
    """pandas works in blocks of 2¹⁷ or 2¹⁸ rows, and guesses the types of each anew."""
    source = saved("t;y\n" + "0;0,25\n" * row + f"{odd}\n" + "0;0,25\n" * 300, "y")
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=rf"line {row + 2}\b.*{outcome}"):
            read_array(source)
    else:
        assert read_array(source).tolist() == [0.25] * row + [outcome] + [0.25] * 300


@pytest.mark.parametrize("last", ["7,8,9", "7,8,9,", "7,8,9,1", "7,8,x"])
def test_a_table_whose_later_rows_differ_from_its_first(tmp_path, monkeypatch, last):
    monkeypatch.setattr("parvarpro.files.tables.text._CELLS", 90)
    rows = ["1.0000000001,2.0000000001,3.0000000001"] * 5 + ["4,5,6"] * 900 + [last] + ["4,5,6"] * 900
    (path := tmp_path / "a.csv").write_text("\n".join(rows))
    if last.strip(",") == "7,8,9":
        np.testing.assert_array_equal(read_matrix(path), [list(map(float, row.split(",")[:3])) for row in rows])
    else:
        with pytest.raises(InputError, match="line 906"):
            read_matrix(path)
