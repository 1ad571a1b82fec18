"""Where kernels are kept, and when they are compiled."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastmatch as fm
import fastmatch_kernels
from cohorts import assert_same_effects, simulated

SMALL_KERNELS = """
    import numpy as np
    from numba.core import event
    from fastmatch_kernels.rows import checks

    inside, first, varies = np.zeros((3, 2), np.int32)
    with event.install_recorder("numba:compile") as compiles:
        checks.inside_box(np.array([[0.5], [2.0]]), inside, np.zeros(1), np.zeros(1), np.ones(1))
        checks.mark_varying(np.array([0, 1, 0, 1], np.int32), np.array([1.0, 2, 1, 3]), first, varies)
    assert (inside.tolist(), varies.tolist()) == ([1, 0], [0, 1])
    print("compiled" if compiles.buffer else "loaded")
"""


def copied(package, site):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(package.__file__).parent, site / package.__name__, ignore=ignore)


def test_processes_fill_one_cache_at_once_and_damage_only_costs_a_compile(python, tmp_path):
    cache = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    racing = [python.start(SMALL_KERNELS, NUMBA_NUM_THREADS=1, **cache) for _ in range(2)]
    assert "compiled" in [python.output(process) for process in racing]
    assert python(SMALL_KERNELS, NUMBA_NUM_THREADS=3, **cache) == "loaded"
    cut, changed, *_ = sorted((tmp_path / "cache").glob("*/*"), key=lambda file: file.stat().st_size)
    cut.write_bytes(cut.read_bytes()[:100])
    damaged = bytearray(changed.read_bytes())
    damaged[400:800] = bytes(400)  # inside the machine code, where unpickling would not notice
    changed.write_bytes(damaged)
    assert python(SMALL_KERNELS, **cache) == "compiled"
    assert changed.read_bytes() != damaged
    assert python(SMALL_KERNELS, **cache) == "loaded"


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_read_only_install_with_no_writable_home(python, tmp_path):
    # Root ignores file modes until it gives up its capabilities.
    prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to be bound by file modes")
    site = tmp_path / "site"
    kernels = copied(fastmatch_kernels, site)
    unset = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"])

    def run_read_only(**environment):
        paths = [site, *site.rglob("*")]
        for path in paths:
            path.chmod(0o555)
        try:
            return python(SMALL_KERNELS, prefix, **{"PYTHONPATH": site, "HOME": site, **unset, **environment})
        finally:
            for path in paths:
                path.chmod(0o755)

    assert run_read_only() == "compiled"
    assert not list(site.rglob("*.kernel"))
    assert run_read_only(XDG_CACHE_HOME=tmp_path / "user") == "compiled"
    shutil.copytree(next((tmp_path / "user").iterdir()), kernels / "__pycache__")
    assert run_read_only() == "loaded"


@pytest.mark.parametrize(
    "line", ["fastmatch_kernels.rows.inner import LIMIT", "fastmatch_kernels.rows import (\ninner)"]
)
def test_an_edit_to_an_imported_module_changes_the_stamp(line):
    from fastmatch_kernels.cache import _PACKAGE, _source_stamp

    texts = {"outer.py": "from fastmatch_kernels.middle import helper", "middle.py": f"from {line}"}
    stamps = {
        _source_stamp(_PACKAGE / "outer.py", lambda file, inner=inner: texts.get(file.name, inner).encode())
        for inner in ("LIMIT = 1", "LIMIT = 2")
    }
    assert len(stamps) == 2


def test_an_upgrade_under_a_running_process_does_not_cache_old_code_as_new(python, tmp_path):
    source = copied(fastmatch_kernels, tmp_path / "site") / "version.py"
    source.write_text("from fastmatch_kernels.jit import kernel\n@kernel\ndef version() -> int:\n    return 1\n")
    environment = {"PYTHONPATH": tmp_path / "site", "NUMBA_CACHE_DIR": tmp_path / "cache"}
    code = f"""
        from pathlib import Path
        from fastmatch_kernels.version import version

        source = Path({str(source)!r})
        source.write_text(source.read_text().replace("return 1", "return 22"))
        print(version())
    """
    assert [python(code, **environment) for _ in range(2)] == ["1", "22"]


def test_with_the_jit_off(python):
    code = """
        import fastmatch as fm
        from cohorts import simulated

        y, arm, x = simulated(150, columns=2)
        for method in ("gps", "vector", "covariates"):
            print(fm.estimate(y, arm, x, method=method).to_json().replace("\\n", ""))
        print(fm.weight(arm, x).estimate(y, "linear").to_json().replace("\\n", ""))
    """
    y, arm, x = simulated(150, columns=2)
    expected = [fm.estimate(y, arm, x, method=method) for method in ("gps", "vector", "covariates")]
    expected.append(fm.weight(arm, x).estimate(y, "linear"))
    for line, effects in zip(python(code, NUMBA_DISABLE_JIT=1).splitlines(), expected, strict=True):
        assert_same_effects(fm.Effects.from_json(line), effects)


def test_the_searches_of_large_cohorts_with_the_jit_off(python):
    code = """
        import numpy as np
        from fastmatch_kernels.search.block_search import Blocks
        from fastmatch_kernels.search.links import Rule, Sites
        from fastmatch_kernels.search.tree_search import Tree

        donors, points = np.split(np.random.default_rng(0).standard_normal((220, 7)), [200])
        sites = Sites(donors, np.ones(200, np.int32), np.zeros(200, np.int32), 1)
        expected = ((points[:, None] - donors) ** 2).sum(2).argmin(1)
        for search in (Tree(sites).sweep, Blocks(sites).search):
            print(np.array_equal(search(points, sites.group, np.arange(20, dtype=np.int32), Rule(1)).donor, expected))
    """
    assert python(code, NUMBA_DISABLE_JIT=1).split() == ["True", "True"]


def test_nothing_compiles_once_the_cache_is_full(python):
    fastmatch_kernels.compile_all()
    code = """
        import warnings
        from numba.core import event
        import fastmatch as fm
        from cohorts import simulated

        warnings.simplefilter("ignore", fm.FastmatchWarning)
        y, arm, x = simulated(3000, 4, 12)
        with event.install_recorder("numba:compile") as compiles:
            for method in ("gps", "vector", "scalar", "covariates"):
                design = fm.match(arm, x, method=method, exact=x[:, 0] > 0, caliper=2, common_support=True)
                design.estimate(y), design.estimate(y > 0, correction="logistic"), design.balance(), design.pairs()
            fm.weight(arm, x).estimate(y, "quadratic")
            fm.NeighborIndex(x.astype("float32")).query(x[::2], 3)
        print(len(compiles.buffer))
    """
    assert python(code) == "0"


def mapped(values, folder):
    path = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(path, values)
    return np.load(path, mmap_mode="r")


LAYOUTS = {
    "read-only": lambda values, _: np.broadcast_to(values, values.shape),
    "strided": lambda values, _: np.repeat(values, 2, axis=0)[::2],
    "reversed": lambda values, _: values[::-1].copy()[::-1],
    "fortran": lambda values, _: np.asfortranarray(values),
    "unaligned": lambda values, _: np.frombuffer(b"0" + values.tobytes(), values.dtype, offset=1).reshape(values.shape),
    "mapped": mapped,
    **{
        kind: lambda values, _, kind=kind: values.astype(kind)
        for kind in ("float32", "float16", "longdouble", "int8", "uint64", ">f8", ">i4", "object")
    },
}


@pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_array_works_without_a_new_compile(layout, tmp_path):
    from numba.core import event

    def answers(y, arm, x, cell):
        design = fm.match(arm, x, method="covariates", exact=cell)
        return fm.estimate(y, arm, x), design.estimate(y), fm.weight(arm, x).estimate(y, "poisson")

    y, arm, x = simulated()
    arrays = np.round(y * 5 + 60), arm, np.round(x * 10 + 60), np.arange(len(y)) % 2
    expected = answers(*arrays)
    with event.install_recorder("numba:compile") as compiles:
        found = answers(*(LAYOUTS[layout](values, tmp_path) for values in arrays))
    assert not compiles.buffer
    for one, other in zip(found, expected, strict=True):
        assert_same_effects(one, other)
