"""Write a table in a random dialect with the csv module, and read the same table back."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest
from support import seeds

import rowsift as rs
from rowsift.files import write_all

CITIES = ["Köln", "São Paulo", "Oslo", "a, b", "x;y", 'the "Hub"', "two\nlines", "1st|2nd"]


def random_table(rng):
    n = rng.choice([24, 40, 300])
    cities = rng.sample(CITIES, 3)
    columns = {
        "size": [round(rng.uniform(-1, 1) * 10 ** rng.randint(0, 6), 2) for _ in range(n)],
        "count": [rng.randint(0, 5000) for _ in range(n)],
        "city": [cities[row % 3] for row in range(n)],
        "rate": [round(rng.gauss(0, 1), 4) for _ in range(n)],
    }
    return pd.DataFrame({name: columns[name] for name in rng.sample(list(columns), 4)})


def in_random_dialect(table, rng):
    """Return the bytes, whether they have a header, and the rows that were given a gap."""
    separator, decimal = rng.choice(",;\t|"), rng.choice("..,")
    group = rng.choice(["", "", "," if decimal == "." else ".", "\xa0", "'"])
    end, pad = rng.choice(["\n", "\r\n", "\r"]), rng.choice(["", "", " "])
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    has_header, trailing = rng.random() < 0.8, [""] * (rng.random() < 0.15)
    gaps = rng.sample(range(1, len(table)), rng.choice([0, 3]))

    def spelled(value):
        if isinstance(value, str):
            return value
        return f"{value:,}".translate({ord(","): group, ord("."): decimal})

    def line(cells):
        texts = []
        for cell in cells:
            out = io.StringIO()
            csv.writer(out, delimiter=separator, quoting=quoting).writerow([cell, "."])
            texts.append(out.getvalue().rpartition(separator)[0])
        return (separator + pad).join(texts + trailing)

    lines = rng.choice([[], [], ["Survey results", ""], ["# made on Monday", "# by hand, twice"]])
    lines += [line(table.columns)] * has_header
    for number, row in enumerate(table.to_dict("records")):
        if number in gaps:
            row[rng.choice(list(row))] = rng.choice(["", "NA", "?", "n/a", "NULL"])
        lines.append(line(map(spelled, row.values())))
        lines += [""] * (rng.random() < 0.02)
    text = end.join(lines) + end * rng.randint(0, 2)
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return gzip.compress(data) if rng.random() < 0.2 else data, has_header, gaps


def expected_design(table):
    pieces = [
        pd.get_dummies(table[name], drop_first=True) if name == "city" else table[name]
        for name in table
    ]
    return pd.concat(pieces, axis=1).to_numpy(float)


@pytest.mark.parametrize("seed", seeds(30, 120))
def test_any_dialect_gives_the_same_table(seed, scan_text, design, small_parts):
    rng = random.Random(seed)
    table = random_table(rng)
    data, has_header, gaps = in_random_dialect(table, rng)
    scanned = scan_text(data, memory=rng.choice([None, 0]))

    complete = table.drop(index=gaps)
    np.testing.assert_array_equal(design(scanned).X, expected_design(complete))
    assert scanned.row_numbers(np.arange(len(complete))).tolist() == list(complete.index + 1)
    assert scanned.n_dropped == len(gaps)
    if has_header:
        assert scanned.columns == tuple(table)


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".parquet", ".xlsx"])
@pytest.mark.parametrize("seed", seeds(2, 6))
def test_what_is_written_reads_back(seed, suffix, scan_text, design, small_parts, tmp_path):
    rng = random.Random(1000 + seed)
    table = random_table(rng)
    data, _, gaps = in_random_dialect(table, rng)
    scanned = scan_text(data)
    score = np.arange(scanned.n_rows) / 16
    write_all(scanned, {"score": score}, tmp_path / f"out{suffix}")

    again = rs.scan(tmp_path / f"out{suffix}", target="score")
    np.testing.assert_array_equal(design(again).X, expected_design(table.drop(index=gaps)))
    np.testing.assert_array_equal(design(again).y, score)
    assert again.n_dropped == len(gaps)


@pytest.mark.parametrize("seed", seeds(30, 100))
def test_damaged_text_is_read_or_refused_in_one_line(seed, scan_text, design, small_parts):
    rng = random.Random(2000 + seed)
    data = bytearray(in_random_dialect(random_table(rng), rng)[0])
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(rng.choice([60, len(data)]))
        junk = bytes(rng.choices(b'",;\n\r\t #-.0\x00\xff', k=rng.randint(0, 3)))
        data[start : start + rng.randint(0, 30)] = junk
    try:
        outcome = np.isfinite(design(scan_text(bytes(data))).X).all()
    except rs.InputError as error:
        outcome = "\n" not in str(error) and "table.csv" in str(error)
    assert outcome
