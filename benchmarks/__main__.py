"""`make bench`: the solver's benchmarks. The closed loop, the soak and the log have their own."""

from benchmarks import hard, methods, scaling, speed, warm

if __name__ == "__main__":
    for benchmark in (speed, hard, warm, scaling, methods):
        benchmark.main()
