"""Which compiler is used, and that the cache of each is never stale, never trusted when damaged, and never required."""

import importlib.util
import os
import re
import shutil
from pathlib import Path

import numba
import pytest

import fastmatch_kernels
from fastmatch_kernels import settings

PACKAGE = Path(fastmatch_kernels.__file__).parent
HAS_SHORTCUT = settings.shortcut_is_safe() and importlib.util.find_spec("fastmatch_kernels.compiler") is not None
needs_the_shortcut = pytest.mark.skipif(not HAS_SHORTCUT, reason="the shortcut does not serve this Numba")
either_compiler = pytest.mark.parametrize("compiler", [pytest.param("shortcut", marks=needs_the_shortcut), "numba"])

HELPER = """
from fastmatch_kernels.jit import helper
from fastmatch_kernels.simd import least, splat

@helper
def scaled(value: float) -> float:
    vector = splat(value)
    return 2 * least(vector)
"""
KERNEL = """
from fastmatch_kernels.jit import Floats, kernel
from fastmatch_kernels.probe_helper import scaled

@kernel
def probe(values: Floats, position: int) -> float:
    return scaled(values[position])
"""
PROGRAM = """
import numba, numpy as np
from numba.core import event
{before_import}
from fastmatch_kernels.probe import probe
{before_call}
hosts_folder = numba.config.CACHE_DIR
with event.install_recorder("numba:compile") as compiles:
    answer = probe(np.array([1.0, 5.0])[:{length}], 1)
assert numba.config.CACHE_DIR == hosts_folder
print(int(answer), "compiled" if compiles.buffer else "loaded")
"""


class Install:
    """A copy of the package with one more kernel, which doubles 5 through a helper in another file."""

    def __init__(self, python, folder):
        self.python = python
        self.site = folder / "site"
        self.cache = folder / "cache"
        self.package = self.site / "fastmatch_kernels"
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        (self.package / "probe_helper.py").write_text(HELPER)
        (self.package / "probe.py").write_text(KERNEL)

    def start(self, compiler, before_import="", before_call="", length=2, prefix=(), **environment):
        code = PROGRAM.format(before_import=before_import, before_call=before_call, length=length)
        defaults = {"PYTHONPATH": self.site, "NUMBA_CACHE_DIR": self.cache, "NUMBA_BOUNDSCHECK": None}
        return self.python.start(code, prefix, FASTMATCH_COMPILER=compiler, **(defaults | environment))

    def run(self, compiler, **options):
        return self.python.output(self.start(compiler, **options))

    def error(self, compiler, **options):
        """The last line that a failing run writes to standard error."""
        process = self.start(compiler, **options)
        _, errors = process.communicate()
        assert process.returncode == 1, errors
        return errors.splitlines()[-1]

    def cached_suffixes(self):
        return [entry.suffix for entry in self.cache.glob("*/*")]

    def machine_code(self):
        (file,) = [*self.cache.rglob("*.kernel"), *self.cache.rglob("*.nbc")]
        return file


@pytest.fixture
def install(python, tmp_path):
    return Install(python, tmp_path)


@needs_the_shortcut
def test_the_shortcut_is_the_default(install):
    assert install.run(None) == "10 compiled"
    assert install.cached_suffixes() == [".kernel"]


@needs_the_shortcut
def test_the_shortcut_compiles_every_kernel(python):
    """By default, a kernel that it failed on would go to stock Numba unnoticed."""
    assert int(python("import fastmatch_kernels as k; print(k.compile_all())", FASTMATCH_COMPILER="shortcut")) > 0


@pytest.mark.parametrize(
    "options",
    [{"before_import": "numba.__version__ = '0.99.0'"}, {"NUMBA_ENABLE_PROFILING": 1}],
    ids=["untested version", "profiling"],
)
def test_stock_numba_takes_over_where_the_shortcut_is_untested(install, options):
    assert install.run(None, **options) == "10 compiled"
    assert install.cached_suffixes() == [".numba"]


@needs_the_shortcut
@pytest.mark.parametrize(
    ("setting", "value"),
    [("DEBUGINFO_DEFAULT", 1), ("DUMP_LLVM", 1), ("DEBUG_PRINT_AFTER", "all"), ("JIT_COVERAGE", 1), ("OPT", 2)],
)
def test_a_debugging_setting_rules_out_the_shortcut_and_what_was_cached(monkeypatch, setting, value):
    usual_settings = settings.code_settings()
    monkeypatch.setattr(numba.config, setting, value)
    assert not settings.shortcut_is_safe()
    assert settings.code_settings() != usual_settings


def test_unoptimised_kernels_run_without_the_cache(install):
    assert install.run(None, NUMBA_OPT=0) == "10 compiled"
    assert install.cached_suffixes() == []


def test_the_shortcut_may_be_deleted(install):
    shutil.rmtree(install.package / "compiler", ignore_errors=True)
    assert [install.run(None), install.run(None)] == ["10 compiled", "10 loaded"]


@needs_the_shortcut
@pytest.mark.parametrize("fault", ["raise AttributeError", "Lowering.lower_inst = None"], ids=["import", "compile"])
def test_stock_numba_takes_over_if_the_shortcut_fails(install, fault):
    with (install.package / "compiler" / "lowering.py").open("a") as source:
        source.write(fault)
    assert install.run(None) == "10 compiled"
    assert install.cached_suffixes() == [".numba"]
    assert install.error("shortcut")


def test_an_unknown_compiler_is_refused(install):
    assert "FASTMATCH_COMPILER is 'stock', but must be 'auto', 'numba' or 'shortcut'" in install.error("stock")


@either_compiler
def test_processes_fill_one_cache_at_once_and_damage_only_costs_a_compile(install, compiler):
    racing = [install.start(compiler, NUMBA_NUM_THREADS=1) for _ in range(2)]
    assert "10 compiled" in [install.python.output(process) for process in racing]
    assert install.run(compiler, NUMBA_NUM_THREADS=3) == "10 loaded"
    assert install.cached_suffixes() == [".numba" if compiler == "numba" else ".kernel"]

    damaged = bytearray(install.machine_code().read_bytes())
    damaged[400:800] = b"\xff" * 400  # inside the machine code, where unpickling would not notice
    install.machine_code().write_bytes(damaged)
    assert [install.run(compiler), install.run(compiler)] == ["10 compiled", "10 loaded"]


@either_compiler
def test_an_upgrade_of_a_helper_under_a_running_process_leaves_no_stale_code(install, compiler):
    upgrade = f"open({str(install.package / 'probe_helper.py')!r}, 'w').write({HELPER.replace('2', '30')!r})"
    assert install.run(compiler, before_call=upgrade) == "10 compiled"
    assert install.run(compiler) == "150 compiled"
    assert len(install.cached_suffixes()) == 1


@either_compiler
def test_the_bounds_check_is_not_served_unchecked_code(install, compiler):
    assert install.run(compiler) == "10 compiled"
    assert install.error(compiler, length=1, NUMBA_BOUNDSCHECK=1).startswith("IndexError")


@needs_the_shortcut
def test_the_shortcuts_bounds_check_refuses_a_negative_index(install):
    call = "probe(np.ones(2), -1)"
    assert install.error("shortcut", before_call=call, NUMBA_BOUNDSCHECK=1).startswith("IndexError")


@either_compiler
@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_read_only_install_with_no_writable_home(install, compiler, tmp_path):
    # Root ignores file modes until it gives up its capabilities.
    prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to be bound by file modes")
    no_cache = {"NUMBA_CACHE_DIR": None, "XDG_CACHE_HOME": None, "LOCALAPPDATA": None, "HOME": install.site}

    def run_read_only(**options):
        paths = [install.site, *install.site.rglob("*")]
        for path in paths:
            path.chmod(0o555)
        try:
            return install.run(compiler, prefix=prefix, **(no_cache | options))
        finally:
            for path in paths:
                path.chmod(0o755)

    no_temporary_folder = f"import tempfile; tempfile.tempdir = {str(install.site)!r}"
    assert run_read_only(before_import=no_temporary_folder) == "10 compiled"
    assert not list(install.site.rglob("probe.probe-*"))
    assert run_read_only(XDG_CACHE_HOME=tmp_path / "user") == "10 compiled"
    shutil.copytree(next((tmp_path / "user").iterdir()), install.package / "__pycache__")
    assert run_read_only() == "10 loaded"


def test_nothing_outside_the_shortcut_touches_numbas_private_parts():
    private = re.compile(r"\b_nrt\b|\._cache\b|pipeline_class|compile_extra|numba\.core\.(compiler|lowering|caching)")
    sources = [file for file in PACKAGE.rglob("*.py") if file.parent != PACKAGE / "compiler"]
    assert PACKAGE / "jit.py" in sources
    assert [file.name for file in sources if private.search(file.read_text("utf-8"))] == []
