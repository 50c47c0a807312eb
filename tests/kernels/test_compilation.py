"""A kernel is compiled once, and a second process can do that for the first."""

import sys
from importlib import import_module

import numpy as np
import pytest

from lagcurve.kernels.compilation.second_process import compile_beside

CODE = """
from lagcurve.kernels.compilation.jit import Out, Vector, kernel

@kernel
def double(values: Vector, into: Out[Vector]) -> None:
    for row in range(len(values)):
        into[row] = 2 * values[row]
"""


@pytest.fixture
def double(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text(CODE)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("doubling").double
    del sys.modules["doubling"]


def test_inputs_of_any_type_and_layout_share_one_compilation(double):
    into, frozen = np.zeros(3), np.array([0.0, 2, 4])
    frozen.flags.writeable = False
    for values in (np.arange(6)[::2], frozen, frozen.astype(np.float32)):
        double(values, into)
        assert into.tolist() == [0, 4, 8]
    assert len(double.compile().signatures) == 1
    # A copy would take the results away with it.
    with pytest.raises(TypeError):
        double(frozen, np.zeros(6)[::2])


def test_a_second_process_leaves_the_kernel_in_the_cache(double, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "numba.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path / "work")
    compile_beside([double]).join()
    assert not double.is_uncached
    assert double.compile().stats.cache_hits and not double.compile().stats.cache_misses
    assert compile_beside([double]) is None


def test_no_process_is_started_from_a_program_that_embeds_python(double, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")
    assert double.is_uncached and compile_beside([double]) is None
