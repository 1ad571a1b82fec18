"""When kernels are compiled, and that they also run uncompiled."""

import re
from pathlib import Path

import numpy as np
import pytest

import fastmatch as fm
import fastmatch_kernels
from cohorts import assert_same_effects, simulated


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


def test_kernels_import_one_another_only_in_the_way_that_the_stamp_follows():
    unfollowed = re.compile(r"^(import fastmatch_kernels|from \.| +from fastmatch_kernels)", re.MULTILINE)
    package = Path(fastmatch_kernels.__file__).parent
    sources = [file for file in package.rglob("*.py") if file != package / "__init__.py"]
    assert [file.name for file in sources if unfollowed.search(file.read_text("utf-8"))] == []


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
        ranked = ((points[:, None] - donors) ** 2).sum(2).argsort(1)
        in_packets = Tree(sites).search_in_packets
        for search, wanted in ((in_packets, 1), (in_packets, 3), (in_packets, 20), (Blocks(sites).search, 1)):
            links = search(points, sites.group, np.arange(20, dtype=np.int32), Rule(wanted))
            print(np.array_equal(np.sort(links.donor.reshape(20, wanted)), np.sort(ranked[:, :wanted])))
    """
    assert python(code, NUMBA_DISABLE_JIT=1).split() == ["True"] * 4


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
        actual = answers(*(LAYOUTS[layout](values, tmp_path) for values in arrays))
    assert not compiles.buffer
    for actual_effects, expected_effects in zip(actual, expected, strict=True):
        assert_same_effects(actual_effects, expected_effects)
