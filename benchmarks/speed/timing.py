"""What the benchmark sections share."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent.parent / "docs"
THREADS = 2


def best(call: Callable[[], Any], seconds: float = 2.0, least: int = 2) -> float:
    """The shortest of at least `least` runs, and of as many as fit in `seconds`."""
    time.sleep(0.3)  # the last library's idle threads spin for a moment
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def best_in_turns(calls: Sequence[Callable[[], Any]], turns: int = 3, seconds: float = 1.0) -> list[float]:
    """Each call's best time. They take turns, so that a slow spell of the machine does not fall on one alone."""
    return [min(own) for own in zip(*([best(call, seconds, 1) for call in calls] for _ in range(turns)), strict=True)]


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def own_peak_memory() -> int:
    """Bytes, on Linux. Unlike getrusage, this does not inherit the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def in_new_process(code: str, **settings: Any) -> str:
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=HERE, check=True, stdout=subprocess.PIPE, text=True, **settings
    )
    return done.stdout


def write_section(page: str, name: str, text: str) -> None:
    """Replace what stands between a section's two markers."""
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, found = pattern.subn(lambda marks: f"{marks[1]}{text}\n{marks[2]}", path.read_text())
    if found != 1:
        raise ValueError(f"{path} has no section {name!r}")
    path.write_text(updated)
    print(text, end="\n\n", flush=True)
