"""Numba's private options are used where it knows them, and left out where it does not."""

import runpy
import sys

import numpy as np
from numba.core import cpu

from isa_plugins.core.compute import jit

PRIVATE = {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}


def double(values):
    for i in range(len(values)):
        values[i] *= 2


def options_of_a_working_kernel():
    """Load `jit` afresh, run a kernel, and return the names of the options that its decorators give."""
    fresh = runpy.run_path(jit.__file__)
    values = np.ones(3)
    fresh["compiler"](cache=False)(double)(values)
    assert list(values) == [2, 2, 2]
    return set(fresh["kernel_part"](double).targetoptions)


def test_known_options_are_used():
    known = {name for name in PRIVATE if hasattr(cpu.CPUTargetOptions, name)}
    assert options_of_a_working_kernel() & PRIVATE == known


def test_unknown_options_are_left_out(monkeypatch):
    for base in cpu.CPUTargetOptions.__mro__:
        for name in PRIVATE & set(vars(base)):
            monkeypatch.delattr(base, name)
    assert not options_of_a_working_kernel() & PRIVATE


def test_they_are_left_out_if_the_table_of_options_has_moved(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.core.cpu", None)
    assert jit._accepted(_nrt=False) == {}
