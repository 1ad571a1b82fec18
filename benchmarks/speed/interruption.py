"""How long Ctrl-C can wait: the longest stretch of processor time in which Python cannot see a signal.

Run `python interruption.py [WORD...]` for the cases whose names hold a word. A timer sends a signal every hundredth of
a second, and its handler notes the time since it last ran. A match that has not ended after some seconds is stopped.
"""

import contextlib
import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import numpy as np
from timing import duration, table

import fastmatch as fm

TICK_SECONDS = 0.01
COVARIATES = {"method": "covariates", "reference": 0}
SETS = {**COVARIATES, "replace": False}


class Case(NamedTuple):
    rows: int
    columns: int
    shares: tuple[float, ...]  # of the arms
    options: dict[str, object]
    seconds: float = 2.0  # after which the match is stopped
    is_hollow: bool = False  # The donors lie on a sphere around the targets, so that no tree can prune.


CASES = {
    "greedy, largest first": Case(100_000, 20, (0.4, 0.6), SETS),
    "greedy, closest first": Case(3_000_000, 20, (0.4, 0.6), {**SETS, "order": "closest"}, seconds=8),
    "nearest, 20 covariates": Case(3_000_000, 20, (0.1, 0.9), COVARIATES, seconds=8),
    "nearest, hollow donors": Case(1_000_000, 6, (0.1, 0.9), COVARIATES, is_hollow=True),
    "1,000 matches, tree": Case(200_000, 4, (0.1, 0.9), {**COVARIATES, "matches": 1000}),
    "1,000 matches, blocks": Case(200_000, 20, (0.1, 0.9), {**COVARIATES, "matches": 1000}, seconds=4),
    "vector, four arms": Case(3_000_000, 4, (0.25,) * 4, {"method": "vector", "reference": 0}, seconds=5),
    "optimal on a score": Case(150_000, 1, (0.3, 0.7), {**SETS, "order": "optimal"}),
    "optimal, plenty of donors": Case(68_000, 4, (0.3, 0.7), {**SETS, "order": "optimal"}, seconds=8),
    "optimal, scarce donors": Case(18_000, 4, (0.5, 0.5), {**SETS, "order": "optimal"}, seconds=8),
}


def prepare(case: Case, rows: int) -> Callable[[], object]:
    rng = np.random.default_rng(0)
    arm = rng.choice(len(case.shares), rows, p=case.shares)
    x = rng.standard_normal((rows, case.columns))
    if case.is_hollow:
        x *= np.where(arm == 0, 1e-3, 1 / np.linalg.norm(x, axis=1))[:, None]
    else:
        x[arm == 0] += 0.1
    return partial(fm.match, arm, x, threads=1, **case.options)


def longest_wait(call: Callable[[], object], seconds: float) -> tuple[float, str]:
    """The longest wait, and the function in which it ended."""
    start = last_seen = time.process_time()
    longest = (0.0, "")

    def note_wait(_: int, frame: FrameType | None) -> None:
        nonlocal last_seen, longest
        now = time.process_time()
        while frame and frame.f_back and Path(frame.f_code.co_filename).name == "jit.py":
            frame = frame.f_back
        longest = max(longest, (now - last_seen, frame.f_code.co_name if frame else ""))
        last_seen = now
        if now - start > seconds:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, note_wait)
    signal.setitimer(signal.ITIMER_PROF, TICK_SECONDS, TICK_SECONDS)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            call()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return longest


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore", fm.FastmatchWarning)
    lines = []
    for name, case in CASES.items():
        if any(word in name for word in words or [""]):
            prepare(case, 1_500)()  # loads the kernels
            wait, function = longest_wait(prepare(case, case.rows), case.seconds)
            lines.append([name, f"{case.rows:,}", duration(wait), function])
    print(table(["case", "rows", "longest wait", "in"], lines))


if __name__ == "__main__":
    main(sys.argv[1:])
