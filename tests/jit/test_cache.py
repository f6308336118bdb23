"""Whatever is wrong with the kernel cache, the answer is right."""

import importlib
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import rowsift.jit
from rowsift.jit import _cache

HELPER = """
from rowsift.jit import inlined

@inlined
def scaled(x):
    return {factor} * x
"""
KERNELS = """
from rowsift.jit import FLOAT, POINTER, kernel
from rowsift.jit.trial_helper import scaled

@kernel(FLOAT)
def inner(x):
    return scaled(x)

@kernel(FLOAT)
def outer(x):
    return inner(x) + 1

@kernel(POINTER, by_address=True)
def in_place(x):
    x[0] = scaled(x[0])
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that imports some kernels afresh, as a new process would."""
    monkeypatch.setattr(rowsift.jit, "__path__", [*rowsift.jit.__path__, str(tmp_path)])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "trial_kernels.py").write_text(KERNELS)

    def forget():
        _cache.source_key.cache_clear()
        for name in "trial_helper", "trial_kernels":
            sys.modules.pop(f"rowsift.jit.{name}", None)
            vars(rowsift.jit).pop(name, None)

    def fresh(factor=2):
        forget()
        (tmp_path / "trial_helper.py").write_text(HELPER.format(factor=factor))
        importlib.invalidate_caches()
        return importlib.import_module("rowsift.jit.trial_kernels")

    yield fresh
    forget()


def was_cached(kernel):
    return bool(kernel.compiled().stats.cache_hits)


def test_a_kernel_is_compiled_on_first_use_and_only_once(load, tmp_path):
    kernels = load()
    assert not list(tmp_path.rglob("*.nbc"))
    assert kernels.outer(3.0) == 7
    assert not was_cached(kernels.outer)
    kernels = load()
    assert kernels.outer(3.0) == 7
    assert was_cached(kernels.outer)


def test_a_change_in_another_file_is_noticed(load, tmp_path):
    assert load(factor=2).inner(3.0) == 6
    assert load(factor=5).inner(3.0) == 15
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.sum"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:9] + bytes(len(data) - 9)],
    ids=["empty", "zeros"],
)
def test_a_damaged_cache_is_rebuilt(load, tmp_path, pattern, damage):
    load().inner(1.0)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert load().inner(3.0) == 6
    assert was_cached(load().inner)


def test_a_full_disk_costs_only_time(load, monkeypatch):
    def full(*paths):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert load().inner(3.0) == 6


def test_no_folder_for_the_cache_costs_only_time(load, monkeypatch):
    def refused(*arguments, **options):
        raise PermissionError

    kernels = load()
    monkeypatch.setattr("os.makedirs", refused)
    assert kernels.inner(3.0) == 6
    assert not list(Path(numba.config.CACHE_DIR).rglob("*.nbc"))


@pytest.mark.parametrize("has_private_interface", [True, False])
def test_the_public_interface_of_numba_is_enough(load, monkeypatch, has_private_interface):
    import ctypes

    assert load().inner(3.0) == 6
    if not has_private_interface:
        monkeypatch.delattr("numba.core.types.function_type.CompileResultWAP")
        monkeypatch.delattr("numba.core.runtime.rtsys")
    kernels, value = load(), np.array([4.0])
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(kernels.in_place.address)(value.ctypes.data)
    assert (value[0], kernels.inner(3.0), was_cached(kernels.inner)) == (8, 6, True)
