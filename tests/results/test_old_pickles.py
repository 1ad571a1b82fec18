"""What a release pickled opens whole, in a process that has imported nothing yet."""

import subprocess
import sys
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"


def run_on_pickle(name, script):
    opening = "import pickle, sys\nwith open(sys.argv[1], 'rb') as file:\n    stored = pickle.load(file)\n"
    run = subprocess.run([sys.executable, "-c", opening + script, FIXTURES / name], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_each_result_of_the_second_release_prints_as_it_did():
    script = """
printed = stored.pop("printed")
assert len(stored) == 9
for name, result in stored.items():
    assert repr(result) == printed[name], name
    assert repr(pickle.loads(pickle.dumps(result))) == printed[name], name
assert stored["test"].p_value in [stored[name].global_test().p_value for name in ("effects", "pooled")]
assert stored["region"].contains(stored["effects"].pairwise().estimate)
assert "<table" in stored["survival_summary"]._repr_html_()
"""
    run_on_pickle("results-2.pickle", script)


def test_the_warnings_of_the_first_release_become_uncoded_diagnostics():
    script = """
from fastmatch.results.access import analysis_of
(warning,) = analysis_of(stored).warnings
assert warning.code == "uncoded" and "constant" in warning
"""
    run_on_pickle("effects-warned-1.pickle", script)
