import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
HANG_SECONDS = 1800  # only a guard against a process that never ends


class Python:
    """Runs code in fresh interpreters, which can import the tests' cohorts.

    Keywords set variables of the environment, or unset them if None. `prefix` is a command to run Python through.
    """

    def __init__(self, folder):
        self._folder = folder
        self.started = []

    def start(self, code, prefix=(), **environment):
        script = self._folder / f"script_{len(self.started)}.py"
        script.write_text(textwrap.dedent(code))
        search_path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
        variables = {**os.environ, "PYTHONPATH": search_path, **environment}
        variables = {name: str(value) for name, value in variables.items() if value is not None}
        process = subprocess.Popen(
            [*prefix, sys.executable, script], env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        self.started.append(process)
        return process

    @staticmethod
    def output(process):
        """What a process printed. It must succeed and leave standard error empty."""
        printed, errors = process.communicate(timeout=HANG_SECONDS)
        assert (process.returncode, errors) == (0, ""), errors
        return printed.strip()

    def __call__(self, code, prefix=(), **environment):
        return self.output(self.start(code, prefix, **environment))


@pytest.fixture
def python(tmp_path):
    runner = Python(tmp_path)
    yield runner
    for process in runner.started:
        process.kill()
        process.wait()
