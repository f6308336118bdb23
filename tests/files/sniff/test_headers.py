import numpy as np
import pandas as pd
import pytest

import rowsift as rs

N = 60


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_text_with_row_labels(start, width, rng, scan_text):
    names = ["cat", "truth", "other"][:width]
    frame = pd.DataFrame(rng.choice(["cat", "dog"], (N, width)), range(start, N + start), names)
    table = scan_text(frame.to_csv())
    assert (table.features, table.n_rows) == (tuple(names), N)


@pytest.mark.parametrize(
    "years", [[1991, 1992, 1994], [1990, 2000], [2020, 2015, 2010], [1850, 1900, 1950, 2000]]
)
@pytest.mark.parametrize("mean", [3, 1500])
@pytest.mark.parametrize("labels", [False, True])
def test_years_are_names(years, mean, labels, rng, scan_text):
    frame = pd.DataFrame(rng.poisson(mean, (N, len(years))), columns=years)
    if labels:
        frame.insert(0, "land", [f"L{k}" for k in range(N)])
    table = scan_text(frame.to_csv(index=False))
    assert (table.columns, table.n_rows) == (tuple(map(str, frame.columns)), N)


def test_years_are_data_among_years(rng, scan_text):
    born = rng.integers(1900, 1950, N)
    text = pd.DataFrame([born, born + 20, born + 25]).T.to_csv(index=False, header=False)
    assert scan_text(text).n_rows == N


@pytest.mark.parametrize("other", [["yes", "no"], [1.5, 2.5]])
def test_a_name_that_is_also_a_level(other, rng, scan_text):
    frame = pd.DataFrame(
        {"treatment": rng.choice(["treatment", "control"], N), "outcome": rng.choice(other, N)}
    )
    table = scan_text(frame.to_csv(index=False))
    assert (table.columns, table.n_rows) == (("treatment", "outcome"), N)


@pytest.mark.parametrize(
    "header",
    [
        'g,x,y\nYour group?,Your age?,y\n"{""id"":1}","{""id"":2}","{""id"":3}"\n',
        "g,x,y\n,kg,kg\n",
        "g,x,y\nfirst,mean,sd\nname,[m],[s]\n",
    ],
)
def test_several_rows_of_header(header, rng, scan_text):
    table = scan_text(header + "".join(f"{'ab'[k % 2]},{k % 7},{rng.random()}\n" for k in range(N)))
    assert (table.columns, table.n_rows, table.n_dropped) == (("g", "x", "y"), N, 0)
    assert len(table.notices) == header.count("\n") - 1


def test_the_header_that_pandas_gives_a_grouped_summary(rng, scan_text):
    frame = pd.DataFrame({"k": np.arange(4 * N) % N, "x": rng.random(4 * N), "y": 1.5})
    table = scan_text(frame.groupby("k").agg(["mean", "max"]).to_csv())
    assert (table.n_rows, table.n_dropped, len(table.features)) == (N, 0, 4)


def test_names_that_pass_for_data_get_a_notice_and_a_hint(rng, scan_text):
    frame = pd.DataFrame(rng.random((N, 3)), columns=[400, 450, 525])
    text = frame.to_csv(index=False)
    assert "header=True" in scan_text(text).notices[0]
    assert not scan_text(text, header=False).notices
    assert not scan_text(frame.to_csv(index=False, header=False)).notices
    with pytest.raises(rs.InputError, match=r"no column '450'.*without a header"):
        scan_text(text, target="450")


@pytest.mark.parametrize(
    ("line", "cell"),
    [
        (r'"5\""', '5"'),
        (r'"\"a\",\"b\""', '"a","b"'),
        (r'"a\", b"', 'a", b'),
        (r'"C:\dir\"', "C:\\dir\\"),
        (r'"a\""b"', r"a\"b"),
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_a_backslash_before_a_quote(line, cell, count, scan_text):
    table = scan_text("name,x\n" + f"{line},1\n" * count + "b,2\nc,3\n", features="x")
    assert table.cells(range(count + 2))["name"].to_list() == [cell] * count + ["b", "c"]
