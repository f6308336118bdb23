import io

import numpy as np
import pytest

import rowsift as rs
from rowsift.files import _limits
from rowsift.messages import Argument, message_of

BODY = "1.5,2,7\n3.5,4,1\n6.5,9,2\n7.5,1,8\n"
CLEAN = "a,b,c\n" + BODY
VALUES = np.loadtxt(io.StringIO(BODY), delimiter=",")


@pytest.mark.parametrize(
    "text",
    [
        "Report\n\n" + CLEAN,
        "Report,,\n,,\n" + CLEAN,
        "Source,Census\nYear,2020\n" + CLEAN,
        "A title, with, many, commas, in it\n" + CLEAN,
        "note\n" * 12 + CLEAN,
        "Sizes,,Counts\n" + CLEAN,
        "# a,b,c\n" + BODY,
        "# made today\n# a b c\n" + BODY.replace(",", " "),
        "a,b,c\nkg,m,s\n" + BODY,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```",
        CLEAN + "\nSource: a survey",
        CLEAN + "(4 rows)\n",
        CLEAN + ",,\n,,\n",
        CLEAN + "\x1a",
        CLEAN.replace("3.5", "# checked\n   \n3.5"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", "\r", 2),
        CLEAN.replace("\n", ",\n"),
        "a,b,c\n" + BODY.replace("\n", ",\n"),
        "a,b,c,\n" + BODY,
        "  a    b\tc\n" + BODY.replace(",", "   ").replace("\n", " \n  "),
        '"a" , "b" , "c"\n' + BODY.replace("3.5", ' "3.5" '),
        CLEAN.encode("utf-32"),
        CLEAN.encode("utf-16-be"),
    ],
)
def test_untidy_layouts(text, scan_text, design):
    found = design(scan_text(text))
    assert found.names == ["a", "b", "c"]
    np.testing.assert_array_equal(found.X, VALUES)


@pytest.mark.parametrize(
    ("text", "columns", "n_rows"),
    [
        (BODY, ("column_1", "column_2", "column_3"), 4),
        ("1,2,3\n4,5,6\n7,8,9\n", ("column_1", "column_2", "column_3"), 3),
        ("1,5;2,5\n3,5;4,5\n", ("column_1", "column_2"), 2),
        ("0,1\n" + "0.5,1.5\n" * 4, ("0", "1"), 4),
        ("land,2019,2020\nx,5,3\ny,8,1\nx,2,9\n", ("land", "2019", "2020"), 3),
        ("x\n1\n2\n", ("x",), 2),
        ("city\nNew York\nSan Jose\nNew York\n", ("city",), 3),
        ("x^2,y\n1,2\n", ("x^2", "y"), 1),
        ("a,a,,a_2\n1,2,3,4\n", ("a", "a_3", "column_3", "a_2"), 1),
        ("^a.*$,*\n1,2\n3,5\n", ("^a.*$", "*"), 2),
        ("u,v\nred,big\nblue,big\nred,small\n", ("u", "v"), 3),
        ("red,big\nblue,big\nred,small\n", ("column_1", "column_2"), 3),
        ("#,x\n1,5\n2,3\n", ("#", "x"), 2),
    ],
)
def test_header_is_told_from_data(text, columns, n_rows, scan_text):
    table = scan_text(text)
    assert (table.columns, table.n_rows) == (columns, n_rows)


def test_a_sparse_first_row_of_data_is_no_title(scan_text):
    table = scan_text("1,,,\n" + "2,3,4,5\n6,1,2,9\n" * 3)
    assert (table.n_rows, table.n_dropped) == (6, 1)


@pytest.mark.parametrize(
    "text", [",x\n0,5\n1,3\n2,4\n", '"","x"\n"1",5\n"2",3\n', "x y\n1 5 2\n2 3 3\n3 1 1\n"]
)
def test_row_labels_are_no_feature(text, scan_text):
    table = scan_text(text)
    assert table.features[0] == "x"
    assert "row labels" in table.notices[0]


def test_totals_are_left_out_but_a_firm_called_total_is_not(scan_text):
    rows = "firm,sales\nBP,5\nEni,7\nShell,9\n"
    table = scan_text(rows + "Total,21\n")
    assert table.n_rows == 3
    assert "line 5, a row of totals" in table.notices[0]
    assert scan_text(rows + "Total,8\n").n_rows == 4


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "12", "1,000,000"], [1234.5, 12, 1e6]),
        (["1.234,5", "1.000", "-,5"], [1234.5, 1000, -0.5]),
        (["1 234,5", "1\u202f000", "1,5e-3"], [1234.5, 1000, 0.0015]),
        (["12,34,567.5", "1'000", "+3."], [1234567.5, 1000, 3]),
        (["(1.5)", "2.5-", "\u22123e-2"], [-1.5, -2.5, -0.03]),
        (["$1,200.50", "-$3", "$-4"], [1200.5, -3, -4]),
        (["50%", "12.5 %", "0"], [0.5, 0.125, 0]),
        (["１２.５", " 3 ", "4"], [12.5, 3, 4]),
        (["TRUE", "false", "True"], [1, 0, 1]),
    ],
)
def test_spellings_of_numbers(cells, values, scan_text, design):
    table = scan_text("k\tx\n" + "".join(f"1\t{cell}\n" for cell in cells))
    assert design(table).X[:, 1].tolist() == values


@pytest.mark.parametrize(
    ("text", "problem", "options", "first_row"),
    [
        (
            "a;b\n1.234;1\n2.500;2\n",
            r"could be 1.234 or 1234.*decimal=",
            {"decimal": ","},
            [1234, 1],
        ),
        ('a,b\n"1,234",1\n7,2\n', r"row 1 .*decimal=", {"decimal": "."}, [1234, 1]),
        ("2019,2020\n5,3\n8,1\n2,9\n", "line 1 .*header=False", {"header": True}, [5, 3]),
        ("oops,7,3\n5,3,1\n8,1,1\n", "header=", {"header": True}, [5, 3, 1]),
        (
            "a,b\n1,2\n3\n4,5\n6,7\n",
            "line 3 .*fill_short_rows=",
            {"fill_short_rows": True},
            [1, 2],
        ),
        ("Source,X\nYear,2020\na,b\n1,2\n3,4\n5,6\n", "skip_rows=", {"skip_rows": 2}, [1, 2]),
        ("x\n1,5\n2,25\n", "looks like a header.*separator=", {"separator": ";"}, [1.5]),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "have 4 cells.*skip_rows=", {"skip_rows": 1}, [1, 5, 2, 5]),
        ("a,b\nsome,1\n2,3\n4,5\n", "'some'.*missing=", {"missing": ["some"]}, [2, 3]),
    ],
)
def test_doubt_is_refused_and_the_named_option_settles_it(
    text, problem, options, first_row, scan_text, design
):
    with pytest.raises(rs.InputError, match=problem):
        design(scan_text(text))
    assert design(scan_text(text, **options)).X[0].tolist() == first_row


def test_a_number_that_stands_for_missing_does_so_in_any_spelling(scan_text):
    assert scan_text("a,b\n-999.0,1\n2,-999\n4,5\n", missing=-999).n_dropped == 2


def test_another_column_settles_the_decimal_mark(scan_text, design):
    table = scan_text("a;b\n1.234;0,5\n2.500;1,25\n")
    assert design(table).X.tolist() == [[1234, 0.5], [2500, 1.25]]
    assert "semicolon-separated, header, utf-8, decimal comma, thousands" in table.guessed


def test_a_decimal_comma_may_first_show_late(scan_text, design, small_parts):
    assert design(scan_text("a;b\n" + "1;2\n" * 3000 + "2,5;3\n")).X[-1, 0] == 2.5


@pytest.mark.parametrize(
    ("last", "problem"),
    [
        ("about 5,1\n", r"row 3,001 \(line 3,002\): column 'a' has 'about 5'"),
        ('"2,5",1\n', r"row 3,001 .*the decimal mark is '\.'"),
        ("inf,1\n", r"row 3,001 .*'a' is infinite"),
        ("5%,1\n", "row 3,001 .*another unit"),
        ("1,2,3\n", "line 3,002 has 3 cells"),
        ("x\n", "line 3,002 has 1 cell where"),
        ("1.", "line 3,002 has 1 cell.*cut short"),
        ('1,"2', "line 3,002 opens a quote"),
    ],
)
def test_a_fault_in_the_last_row_is_located(last, problem, scan_text, design, small_parts):
    table = scan_text("a,b\n" + "1.5,2\n" * 3000 + last)
    for _ in range(2):  # The rows before the fault must not pass for the table on a second try.
        with pytest.raises(rs.InputError, match=problem):
            design(table)


def test_lines_are_counted_through_quoted_line_ends(scan_text, design, small_parts):
    table = scan_text("a,b\n" + '1,"x\ny"\n2,z\n' * 600 + "\noops,z\n3,z\n")
    with pytest.raises(rs.InputError, match=r"row 1,201 \(line 1,803\)"):
        design(table)


def test_quotes_inside_plain_cells_are_text(scan_text, small_parts):
    table = scan_text("a,b\n" + '1,5" disk\n2,"Big" one\n3,"x\ny"\n' * 300)
    assert table.n_rows == 900
    assert table.cells([897, 898, 899])["b"].to_list() == ['5" disk', '"Big" one', "x\ny"]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Zürich Genève", "cp1252"),
        ("Москва Казань", "cp1251"),
        ("東京 さいたま", "cp932"),
        ("Zürich Köln Genève", "mac_roman"),
    ],
)
def test_a_code_page_may_first_show_late(word, encoding, scan_text, small_parts):
    table = scan_text(("a,b\n" + "1,x\n" * 2000 + f"2,{word}\n").encode(encoding))
    assert table.cells([2000])["b"][0] == word
    assert encoding in table.guessed
    assert "encoding=" in table.notices[0]


def test_a_stray_byte_in_utf8_is_located(scan_text, design):
    with pytest.raises(rs.InputError, match=r"line 4: byte 0xE9.*encoding="):
        design(scan_text("a,b\n1,é\n2,ü\n".encode() + b"3,\xe9\n"))


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,\n,2\n", "Every row"),
        ('[{"a": 1}]', "JSON"),
        ("<!DOCTYPE html>\n<html>", "HTML"),
        (np.random.default_rng(0).bytes(3000), "not a table"),
        (",".join(["1"] * 10_001), "limit is 10,000"),
    ],
    ids=range(8),
)
def test_what_is_no_table_is_refused(content, problem, scan_text, design):
    with pytest.raises(rs.InputError, match=problem):
        design(scan_text(content))


@pytest.mark.parametrize("tail", ["9" * 50_000, '1,"' + "text\n" * 10_000], ids=["line", "quote"])
def test_an_endless_row_is_refused(tail, scan_text, design, small_parts, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_LINE_BYTES", 10_000)
    with pytest.raises(rs.InputError, match="line 4 is longer than the limit"):
        design(scan_text("a,b\n1,2\n3,4\n" + tail))


@pytest.mark.parametrize(
    "options",
    [{"separator": "::"}, {"decimal": ";"}, {"encoding": "klingon"}, {"skip_rows": -1}],
)
def test_a_bad_option_is_named_as_an_argument(options, scan_text):
    (keyword,) = options
    with pytest.raises(rs.InputError, match=keyword) as raised:
        scan_text(CLEAN, **options)
    assert message_of(raised.value).pieces[0] == Argument(keyword, "")


@pytest.mark.parametrize(
    ("foot", "n_rows"),
    [
        ("21,Total,42\n", 6),
        ("21,Total,42\n3.5,Mean,7\n", 6),
        ("3.5,Average,7\n21,Sum,42\n", 6),
        ("21,all,42\n", 6),
        ("21,all,41\n", 7),
        ("3.5,Average,7\n", 7),
    ],
)
def test_rows_that_sum_up_the_table_are_left_out(foot, n_rows, scan_text):
    table = scan_text("a,kind,b\n" + "".join(f"{k},x,{2 * k}\n" for k in range(1, 7)) + foot)
    assert table.n_rows == n_rows
    assert any("of totals" in notice for notice in table.notices) == (n_rows == 6)


@pytest.mark.parametrize("seed", range(10))
def test_quotes_escaped_by_a_backslash_join_no_rows(seed, scan_text, small_parts):
    rng = np.random.default_rng(seed)
    words = ['5" pipe', 'say "hi", go', "plain", 'a\\b "c', 'ends 7"']
    cells = [*rng.choice(words, 300).tolist(), words[0]]
    escaped = (cell.replace("\\", "\\\\").replace('"', '\\"') for cell in cells)
    table = scan_text("n,text,m\n" + "".join(f'{k},"{c}","1"\n' for k, c in enumerate(escaped)))
    assert table.cells(range(301)).rows() == [(str(k), c, "1") for k, c in enumerate(cells)]
