"""Reruns the benchmarks and rewrites their tables in docs/: `python benchmarks/speed/run.py [section ...]`."""

import os
import sys

from timing import THREADS, in_new_process

SECTIONS = {
    "machine": ("whole_calls", "performance.md"),
    "workloads": ("whole_calls", "performance.md"),
    "reference": ("whole_calls", "performance.md"),
    "cliffs": ("whole_calls", "performance.md"),
    "extras": ("whole_calls", "performance.md"),
    "options": ("study_options", "performance.md"),
    "booster": ("learned", "performance.md"),
    "doubleml": ("learned_calls", "performance.md"),
    "sets": ("sets", "performance.md"),
    "matchit": ("sets", "performance.md"),
    "startup": ("startup", "performance.md"),
    "imputation": ("imputation", "performance.md"),
    "search": ("stages", "performance.md"),
    "wide": ("wide", "performance.md"),
    "models": ("stages", "performance.md"),
    "limits": ("stages", "performance.md"),
    "approximate": ("stages", None),
    "growth": ("growth", "performance.md"),
    "threads": ("growth", "performance.md"),
    "cluster": ("cluster", "scaling.md"),
}

if __name__ == "__main__":
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], str(THREADS))
    for name in sys.argv[1:] or [name for name, (_, page) in SECTIONS.items() if page]:
        module, page = SECTIONS[name]
        show = f"timing.write_section({page!r}, {name!r}, " if page else "print("
        code = f"import {module}, timing; {show}{module}.{name}())"
        print(in_new_process(code, env={**os.environ, **limits, "PYTHONWARNINGS": "ignore"}), end="", flush=True)
