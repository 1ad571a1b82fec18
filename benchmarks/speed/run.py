"""Reruns the benchmarks and rewrites their tables in the docs and the README:
`python benchmarks/speed/run.py [section ...]`.

A section is a function of the same name, which returns Markdown. Each runs in a new process.
"""

import os
import sys
from typing import NamedTuple

from timing import THREADS, in_new_process


class Section(NamedTuple):
    module: str
    page: str | None = "performance.md"  # A section with no page is printed, and runs only when it is named.


SECTIONS = {
    "machine": Section("whole_calls"),
    "options": Section("study_options"),
    "workloads": Section("whole_calls"),
    "reference": Section("whole_calls"),
    "matchit": Section("sets"),
    "doubleml": Section("learned_calls"),
    "glmnet": Section("codes"),
    "codes_growth": Section("codes"),
    "startup": Section("startup"),
    "extras": Section("variations"),
    "awkward": Section("variations"),
    "growth": Section("growth"),
    "threads": Section("growth"),
    "sets": Section("sets"),
    "imputation": Section("imputation"),
    "booster": Section("learned"),
    "search": Section("stages"),
    "wide": Section("wide"),
    "models": Section("stages"),
    "limits": Section("stages"),
    "approximate": Section("stages", page=None),
    "cluster": Section("cluster", page="scaling.md"),
}


def run_section(name: str) -> None:
    section = SECTIONS[name]
    call = f"{section.module}.{name}()"
    statement = f"timing.write_section({section.page!r}, {name!r}, {call})" if section.page else f"print({call})"
    thread_limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], str(THREADS))
    environment = {**os.environ, **thread_limits, "PYTHONWARNINGS": "ignore"}
    print(in_new_process(f"import {section.module}, timing; {statement}", env=environment), end="", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or [name for name, section in SECTIONS.items() if section.page]:
        run_section(name)
