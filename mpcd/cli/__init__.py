"""The `mpcd` command: the only place that wires adapters to the core."""

import os


def main() -> None:
    # The work is many small solves, which BLAS threads only slow. NumPy reads these on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Every spawned worker imports this module, and needs none of the command line.
    from mpcd.cli.app import run

    run()
