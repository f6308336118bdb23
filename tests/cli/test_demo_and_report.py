from pathlib import Path

import pytest


def test_demo_reaches_the_known_optimum_and_beats_a_uniform_sample(rowsift):
    out = rowsift("demo").out
    assert "327,346 flights" in out
    assert float(out.split("Objective ")[1].split(",")[0]) == pytest.approx(1737424.94667, rel=1e-9)
    rows = [line.split("%")[0].rsplit(None, 1) for line in out.splitlines() if "%" in line]
    excess = {name: float(value) for name, value in rows}
    assert excess["calibrated coreset"] < excess["coreset"] < excess["uniform sample"]
    assert "log(distance)" in out
    assert "of 327,346 rows changes the sign" in out


def test_report_writes_a_page_and_says_what_it_found(rowsift, flats):
    out = rowsift(f"report {flats.model}").out
    page = Path("report.html").read_text("utf-8")
    assert out.startswith("Row 10 can pull hardest")
    assert out.endswith("Wrote report.html.\n")
    assert out.splitlines()[0] in page


def test_report_as_json_or_on_standard_output(rowsift, tmp_path):
    (tmp_path / "t.csv").write_text("x\n1\n2\n3\n40\n2\n")
    found = rowsift("report t.csv -o page.html --json").json
    assert found["findings"]["rows"].startswith("Row 4 ")
    assert rowsift("report t.csv -o -").out == Path("page.html").read_text("utf-8")


def test_a_report_names_the_effects_that_are_separated(rowsift, flats):
    frame = flats.frame.assign(copies=flats.frame["copies"] * (flats.frame["city"] != "Zug"))
    frame.to_csv("f.csv", index=False)
    error = rowsift("report f.csv --formula 'copies ~ age | city' --loss poisson", status=2).err
    assert "city[Zug], whose 2 rows" in error
    assert "--on-separation" not in error
