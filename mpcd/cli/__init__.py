"""The `mpcd` command: the only place that wires adapters to the core."""

import atexit
import gc
import os

# Start-up makes objects that all stay. Looking for cycles after every 700 of them is a waste.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    # The work is many small solves, which BLAS threads only slow. NumPy reads these on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the system takes memory back faster than the collector does
    # Every spawned worker imports this module, and needs none of the command line.
    from mpcd.cli.app import run

    run()
