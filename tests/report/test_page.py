import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import heavy_table, shared_file

import rowsift as rs
from rowsift.files import DiskArray, _disk_array
from rowsift.report import write_report


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.marked, self._pieces = [], [], [], []
        self.feed(html)
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self._pieces.append(data)
        if self.tags[-1:] == ["mark"] and data.strip():
            self.marked.append(data)

    @property
    def images(self):
        prefix = "data:image/svg+xml;base64,"
        assert all(address.startswith(prefix) for address in self.addresses)
        return [ElementTree.fromstring(base64.b64decode(a[len(prefix) :])) for a in self.addresses]


@pytest.fixture
def report(tmp_path):
    def make(columns, target=None, weights=None, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False)
        table = rs.scan(tmp_path / "table.csv", target=target, weights=weights)
        write_report(table, tmp_path / "page.html", **options)
        return Parsed((tmp_path / "page.html").read_text("utf-8"))

    return make


def test_page_shows_what_was_planted(report, tmp_path):
    rng = np.random.default_rng(0)
    size, kind = rng.normal(10, 1, 3000).round(2), rng.choice(["a", "b"], 3000).astype(object)
    size[0], size[41], kind[100:120] = np.nan, 99.5, "rare"
    price = 3 * size + rng.uniform(-1, 1, 3000)
    price[776] += 50
    page = report({"size": size, "kind": kind, "price": price}, "price")
    assert "Row 42 can pull hardest" in page.text
    assert page.marked[:3] == ["99.5", "rare", "rare"]
    assert "passes over 18 more rows" in page.text
    assert "1 row (0.033%) lies far from the fit" in page.text
    assert re.search(r"Furthest from the fit row residual [a-z ]+ 777 \+", page.text)
    assert "kind = rare, with 20 rows" in page.text
    assert f"would miss it {0.99**20:.0%} of the time" in page.text
    assert re.search(r"one more unit of size goes with a rise of (3|2\.99)", page.text)
    assert "Leverage alone can miss grouped outliers" in page.text
    assert "has such a group" not in page.text
    assert len(page.images) == 4
    assert str(tmp_path) not in page.text


def test_users_text_stays_text(report):
    odd, name = "<script>$\\x$&</b>\x01", '<img src="x">{{ 7*7 }}'
    rng = np.random.default_rng(0)
    page = report({name: [odd] + ["b", "c"] * 20, "<i>": rng.normal(size=41)}, "<i>")
    assert not {"script", "i", "b"} & set(page.tags)
    assert r"<script>$\x$&</b>\x01" in page.text
    assert name in page.text
    assert any("<img src=" in "".join(image.itertext()) for image in page.images)


def test_a_masked_group_is_named(report):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3))
    X[:15] += 20
    page = report(dict(zip("abc", X.T, strict=True)))
    assert "Far from all others in the numeric features: 15 rows" in page.text


def test_the_ten_bad_rows_of_hbk_are_named(tmp_path):
    write_report(rs.scan(shared_file("classic/hbk.csv"), target="Y"), tmp_path / "page.html")
    text = Parsed((tmp_path / "page.html").read_text("utf-8")).text
    assert "14 rows. Leverage misses 11 of them: rows 1, 2, 3, 4, 5, 6, 7, 8, 9, 10 and" in text


def test_separable_classes_get_a_penalty_and_a_note(report):
    x = np.linspace(-1, 1, 40)
    page = report({"x": x, "label": np.where(x > 0, "up", "down")}, "label", loss="logistic")
    assert "ridge penalty of 1" in page.text
    assert "log-odds of label = up" in page.text


def test_rows_of_weight_zero_are_not_reported(report):
    X, y = heavy_table(40, 1, 0)
    X[0], y[0] = 1e6, -1e6
    page = report({"x": X[:, 0], "y": y, "w": np.arange(40).clip(0, 1)}, "y", "w")
    assert "1000000" not in page.text


@pytest.mark.parametrize(
    "columns",
    [
        {"x": [1], "y": [2]},
        {"x": range(60), "y": range(1, 121, 2)},
        {"x": [5] * 50, "y": [0] * 50},
    ],
    ids=["one row", "exact line", "constants"],
)
def test_tables_without_noise(report, columns):
    page = report(columns, "y")
    assert "No row lies far from the fit" in page.text
    assert not re.search(r"\bnan\b|inf%", page.text)


def test_the_same_page_every_time(tmp_path):
    np.save(tmp_path / "A.npy", heavy_table(100, 2, 0)[0])
    for name in "first.html", "second.html":
        write_report(tmp_path / "A.npy", tmp_path / name)
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


def test_refusals_write_nothing(tmp_path):
    with pytest.raises(rs.InputError, match="about a file"):
        write_report(np.eye(3), tmp_path / "page.html")
    with pytest.raises(rs.InputError, match="needs a column to fit"):
        write_report(rs.scan(io.BytesIO(b"x\n1\n2\n")), tmp_path / "page.html", loss="l2")
    assert not list(tmp_path.iterdir())


def test_a_table_beyond_the_memory_gives_the_same_page(tmp_path, monkeypatch):
    X, y = heavy_table(2500, 2, 0)
    X[:5] += 1e4
    np.save(tmp_path / "t.npy", np.column_stack([X, y]))

    def page(**options):
        table = rs.scan(tmp_path / "t.npy", target=3, **options)
        write_report(table, tmp_path / "page.html", loss="l2")
        assert isinstance(rs.leverage_scores(table), np.ndarray)
        parsed = Parsed((tmp_path / "page.html").read_text("utf-8"))
        return parsed.text, [len(list(image.iter())) for image in parsed.images]

    expected = page()
    monkeypatch.setattr(_disk_array, "_SLICE_ROWS", 300)
    monkeypatch.delattr(DiskArray, "__array__")
    assert page(memory=0) == expected


def test_a_fit_without_standard_errors_claims_nothing(report):
    text = report({"a": [1, 2, 4], "b": [1, 0, 7], "y": [3, 1, 9]}, target="y").text
    assert "has no standard errors" in text


@pytest.mark.parametrize(
    ("formula", "sentence"),
    [("y ~ 0 + g + x", "one more unit of x"), ("y ~ x * g", "cannot be read by itself")],
)
def test_only_a_coefficient_that_can_change_alone_is_read_out(report, formula, sentence):
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    columns = {"x": x, "g": ["a", "b"] * 20, "y": 100 + 3 * x + noise}
    assert sentence in report(columns, formula=formula, loss="l2").text
