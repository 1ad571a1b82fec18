"""A new process's time to its first printed answer."""

import os
import tempfile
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
YARDSTICK = """
import numba, numpy as np, pandas

@numba.njit(cache=True)
def first(values):
    return values[0]

print(first(np.ones(3)))
"""


def startup() -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "yardstick.py").write_text(YARDSTICK)  # Numba caches only what is in a file
        paths = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        settings = {**os.environ, "NUMBA_CACHE_DIR": folder, "PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(in_new_process, env=settings)
        run("import fastmatch.api, yardstick")  # leaves the bytecode that an install would
        cold = best(partial(run, ANSWER), 0, 1)
        rest = best(partial(run, "import fastmatch_kernels; fastmatch_kernels.compile_all()"), 0, 1)
        scripts = {
            "a script that imports Numba and pandas, and calls one cached function": "import yardstick",
            "`import fastmatch`": "import fastmatch",
            "first printed answer, warm cache": ANSWER,
            "the same from a pandas table": FROM_A_TABLE,
        }
        times = dict(zip(scripts, best_in_turns([partial(run, code) for code in scripts.values()], 4), strict=True))
    yardstick = next(iter(times.values()))
    rows = [[name, duration(seconds), f"{seconds / yardstick:.2f}"] for name, seconds in times.items()]
    rows.append(["first printed answer ever, compiling", duration(cold), ""])
    rows.append(["then `fastmatch compile`, for the other kernels", duration(rest), ""])
    return table(["a new process, start to exit", "time", "over the script"], rows)
