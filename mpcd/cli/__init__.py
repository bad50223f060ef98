"""The `mpcd` command: the only place that wires adapters to the core."""

from mpcd.process import tune


def main() -> None:
    tune()
    # Every spawned worker imports this module, and needs none of the command line.
    from mpcd.cli.app import run

    run()
