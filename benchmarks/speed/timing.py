"""What the benchmarks share: timers, a reading of peak memory, and the writing of tables into the docs."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent.parent / "docs"
THREADS = 2
SETTLING_SECONDS = 0.3  # The idle threads of the library that ran last spin for a moment, and would slow the next.


def best(call: Callable[[], object], seconds: float = 2.0, least: int = 2) -> float:
    """The shortest of at least `least` runs, and of as many as fit in `seconds`."""
    time.sleep(SETTLING_SECONDS)
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def best_in_turns(calls: Sequence[Callable[[], object]], turns: int = 3, seconds: float = 1.0) -> list[float]:
    """Each call's best time. They take turns, so that a slow spell of the machine does not fall on one alone."""
    times_by_turn = [[best(call, seconds, least=1) for call in calls] for _ in range(turns)]
    return [min(times) for times in zip(*times_by_turn, strict=True)]


def duration(seconds: float) -> str:
    """A time to three digits, in milliseconds if it rounds to less than a second."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in Markdown."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def peak_memory() -> int:
    """This process's peak in bytes, on Linux. Unlike getrusage, this does not inherit the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> str:
    """Run Python code in this folder, and return what it printed."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=HERE, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout


def write_section(page: str, name: str, text: str) -> None:
    """Replace what stands between the markers `<!-- name -->` and `<!-- end -->` on a page of the docs.

    The README repeats the headline tables, so it is rewritten too if it has those markers.
    """
    if not _replace_between_markers(DOCS / page, name, text):
        raise ValueError(f"{DOCS / page} has no section {name!r}")
    _replace_between_markers(DOCS.parent / "README.md", name, text)
    print(text, end="\n\n", flush=True)


def _replace_between_markers(path: Path, name: str, text: str) -> bool:
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda markers: f"{markers[1]}{text}\n{markers[2]}", path.read_text())
    path.write_text(updated)
    return count > 0
