"""A new process's time to its first printed answer."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from timing import best, best_in_turns, duration, in_new_process, table

ANSWER = """
import numpy as np, fastmatch as fm
rng = np.random.default_rng(0)
print(fm.estimate(rng.random(4200), rng.integers(0, 3, 4200), rng.random((4200, 6))))
"""
FROM_A_TABLE = """
import numpy as np, pandas as pd, fastmatch as fm
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.random((4200, 7)), columns=list("yabcdef")).assign(arm=rng.integers(0, 3, 4200))
print(fm.estimate("y", "arm", list("abcdef"), data=data))
"""
COMPILE_ALL = "import fastmatch_kernels; fastmatch_kernels.compile_all()"
# The least that any library built on Numba and pandas can take.
YARDSTICK = """
import numba, numpy as np, pandas

@numba.njit(cache=True)
def first(values):
    return values[0]

print(first(np.ones(3)))
"""


def startup() -> str:
    """A table of the times of whole processes: with a warm cache, beside the yardstick, and then with an empty one."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "yardstick.py").write_text(YARDSTICK)  # Numba caches only what is in a file
        search_path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": search_path, "PYTHONDONTWRITEBYTECODE": ""}

        def process(code: str, compiler: str = "auto") -> Callable[[], object]:
            return partial(in_new_process, code, env=environment | {"FASTMATCH_COMPILER": compiler})

        process("import fastmatch.api, yardstick")()  # leaves the bytecode that an install would
        # Each of these fills the cache, so it can be timed only once, and in this order.
        compiling = {
            "first printed answer ever, compiling": process(ANSWER),
            "then `fastmatch compile`, for the other kernels": process(COMPILE_ALL),
            "first printed answer ever, compiling with stock Numba": process(ANSWER, "numba"),
            "then `fastmatch compile` with stock Numba": process(COMPILE_ALL, "numba"),
        }
        compiling_rows = [[name, duration(best(run, 0, 1)), ""] for name, run in compiling.items()]
        warm = {
            "a script that imports Numba and pandas, and calls one cached function": process("import yardstick"),
            "`import fastmatch`": process("import fastmatch"),
            "first printed answer, warm cache": process(ANSWER),
            "the same from a pandas table": process(FROM_A_TABLE),
            "first printed answer, warm cache of stock Numba": process(ANSWER, "numba"),
        }
        warm_times = best_in_turns(list(warm.values()), 4)
    yardstick_time = warm_times[0]
    warm_rows = [
        [name, duration(seconds), f"{seconds / yardstick_time:.2f}"]
        for name, seconds in zip(warm, warm_times, strict=True)
    ]
    return table(["a new process, start to exit", "time", "over the script"], warm_rows + compiling_rows)
