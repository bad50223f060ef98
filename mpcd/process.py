"""Settings for mpcd's own processes. A program that imports mpcd keeps its own."""

import atexit
import ctypes
import gc
import os

# Start-up makes objects that all stay. Looking for cycles after every 700 of them is a waste.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# Each pass over a horizon makes and drops arrays of some megabytes. Left to itself, glibc gives
# them back to the kernel, and a tenth of a solve goes on faulting them in again.
_GLIBC_OPTIONS = {
    -1: 64 * 2**20,  # M_TRIM_THRESHOLD, in bytes
    -3: 32 * 2**20,  # M_MMAP_THRESHOLD, in bytes
    -8: 1,  # M_ARENA_MAX: `malloc_trim` cannot shrink the heaps that threads would get
}
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)


def tune() -> None:
    """Call this before NumPy is imported."""
    # The work is many small solves, which BLAS threads only slow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the kernel takes memory back faster than the collector does
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for parameter, value in _GLIBC_OPTIONS.items():
            mallopt(parameter, value)


def release_memory() -> None:
    """Give the kernel back what a solve has freed, which glibc would keep for the hour."""
    gc.collect()  # the log's queries leave cycles, which would wait days for the collector
    if _MALLOC_TRIM:
        _MALLOC_TRIM(0)
