"""`python -m benchmarks [NAME ...]`: run the benchmarks, on one thread, and rewrite their tables in docs/."""

import argparse
import importlib
import os
import warnings

NAMES = (
    "convex",
    "reading",
    "costly",
    "verification",
    "trained",
    "training",
    "learners",
    "adapter",
    "layers",
    "solvers",
    "values",
    "scaling",
    "networks",
    "sampling",
    "compiled",
    "posteriors",
    "fluxes",
    "applications",
    "distributed",
    "coverage",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names
    if set(names) - set(NAMES):
        parser.error(f"choose from {', '.join(NAMES)}")
    # Before torch or any peer is imported, so that all get the same one thread.
    os.environ.update(
        dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    )
    os.environ["PYTHONWARNINGS"] = "ignore"
    warnings.simplefilter("ignore")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()
