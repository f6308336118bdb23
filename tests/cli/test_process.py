"""The command as a process of its own: imports, signals, pipes and terminals."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import rowsift as rs

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


def start(*arguments, options=(), **streams):
    environment = os.environ | {"PYTHONPATH": str(Path(rs.__file__).parents[1]), "TERM": "xterm"}
    environment.pop("PYTHONUNBUFFERED", None)
    return subprocess.Popen(
        [sys.executable, *options, "-m", "rowsift", *arguments],
        env=environment | {"COLUMNS": "60"},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"], []])
def test_help_imports_nothing_heavy(arguments):
    process = start(*arguments, options=["-X", "importtime"])
    out, err = process.communicate()
    imported = {line.rpartition("|")[2].strip() for line in err.decode().splitlines()}
    assert process.returncode == 0
    assert b"rowsift" in out
    assert "click" in imported
    assert not imported & {"numba", "polars", "numpy"}


def test_a_closed_pipe_ends_it_quietly():
    np.save("A.npy", np.random.default_rng(0).normal(size=(50_000, 3)))
    with start("score", "A.npy", "-o", "-") as process:
        assert process.stdout.readline().endswith(b",leverage\n")
        process.stdout.close()
        assert process.wait() == 141
        assert all(line.startswith(b"Read") for line in process.stderr.read().splitlines())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_one_line(flats):
    with Path("/dev/full").open("wb") as full:
        process = start("fit", *flats.model.split(), stdout=full)
        err = process.communicate()[1].decode()
    assert process.returncode == 2
    assert err.endswith("No space left on device.\n")
    assert "Traceback" not in err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_older_output(tmp_path, number):
    Path("out.csv").write_text("older")
    # A test run in the background ignores SIGINT, and so would the command.
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with start("sample", "-", "-o", "out.csv", stdin=subprocess.PIPE, **heed) as process:
        # This is more than a pipe holds, so the command has begun to read when the call returns.
        process.stdin.write(b"x,y\n" + b"1,2\n3,5\n" * 100_000)
        process.stdin.flush()
        process.send_signal(number)
        assert b"Traceback" not in process.communicate()[1]
        assert process.returncode == 128 + number
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.csv": "older"}


def test_a_terminal_gets_progress_and_a_table_that_fits(flats):
    screen, terminal = os.openpty()
    with start("score", *flats.model.split(), stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Linux reports the end of a terminal as an error.
            while data := os.read(screen, 1 << 16):
                shown += data
    os.close(screen)
    assert process.returncode == 0
    text = shown.decode()
    assert "Scoring" in text
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")  # The cursor is back.
    (row,) = [line for line in text.splitlines() if "high area" in line and "900.0" in line]
    assert len(row) <= 60
    assert "not shown" in text


def test_standard_output_by_its_path_is_appended_to(flats):
    Path("log.csv").write_text("older\n")
    with Path("log.csv").open("ab") as log:
        streams = {"stdout": log, "preexec_fn": lambda: os.close(2), "stderr": None}
        assert start("score", *flats.model.split(), "-o", "/dev/stdout", **streams).wait() == 0
    lines = Path("log.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == ("older", 402)
