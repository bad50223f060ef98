import ctypes
import gc
from itertools import pairwise
from pathlib import Path

import pytest

from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site

TOWN = Path(__file__).parents[2] / "config" / "town.toml"

HEAP_FIGURES = ("arena", "ordblks", "smblks", "hblks", "hblkhd", "usmblks", "fsmblks", "uordblks")


class Heap(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in (*HEAP_FIGURES, "fordblks", "keepcost")]


def allocated_bytes():
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None) or pytest.skip("needs glibc 2.33")
    mallinfo.restype = Heap
    gc.collect()
    heap = mallinfo()
    return heap.uordblks + heap.hblkhd


def test_a_run_of_epanet_leaves_no_memory_behind():
    """The town's solver takes 40 kB."""
    model, sizes = load_model(load_site(TOWN)), []
    for _ in range(4):
        for _ in range(10):
            simulate(model, Conditions(time_zero(model)), None, 1)
        sizes.append(allocated_bytes())
    assert min(b - a for a, b in pairwise(sizes)) < 100_000
