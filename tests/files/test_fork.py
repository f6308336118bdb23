import os
import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, numpy as np, rowsift as rs
from rowsift.files import _fork, _limits, ScratchFile
_limits.CHUNK_BYTES = 1 << 12
np.savetxt("t.csv", np.arange(40_000).reshape(-1, 2), "%d", ",", header="a,b", comments="")

def in_children(job, count=1):
    context = multiprocessing.get_context("fork")
    children = [context.Process(target=job, daemon=True) for _ in range(count)]
    for child in children:
        child.start()
    for child in children:
        child.join(60)
    assert [child.exitcode for child in children] == [0] * count

def read_all():
    assert table.n_rows == 20_000 and table.cells([19_999]).row(0) == ("39998", "39999")

def read_spilled():
    for k in range(3000):
        assert scratch.read(k % 256, 1) == bytes([k % 256])

def read_or_be_refused():
    _fork._PATIENCE_SECONDS = 0.3
    try:
        assert rs.scan("t.csv").n_rows == 20_000
    except rs.InputError as error:
        assert "spawn" in str(error)

table, scratch = rs.scan("t.csv"), ScratchFile()
scratch.write(bytes(range(256)))
in_children(read_spilled, 3)
in_children(read_all, 2)
read_all()
in_children(read_or_be_refused)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_neither_hang_nor_share_a_position(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
