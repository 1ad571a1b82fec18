"""Which compiler the kernels go through, and which of Numba's settings change their machine code.

There are two compilers. Stock Numba (`stock.py`) is the reference. The shortcut (`compiler/`) gives the same answers
and compiles sooner, but leans on Numba's private parts, so it is used only where it has been tested.
"""

import os
from typing import Literal, cast, get_args

import numba

# To add a version, run the tests on it with FASTMATCH_COMPILER=shortcut. Even a patch release may change private parts.
TESTED_NUMBA_VERSIONS = ("0.61.0", "0.68.1")

# "auto" takes the shortcut where it is safe, and stock Numba otherwise or if it fails. "numba" never takes it.
# "shortcut" always does, and lets its errors through, so that a test of it cannot pass on stock Numba unnoticed.
CompilerChoice = Literal["auto", "numba", "shortcut"]

# The shortcut leaves out the passes that serve these settings of `numba.config`.
_DEBUGGING_PREFIXES = ("DEBUG", "DUMP")
_DEBUGGING_SETTINGS = {
    "ALWAYS_WARN_UNINIT_VAR",
    "ANNOTATE",
    "CHROME_TRACE",
    "DEVELOPER_MODE",
    "DIFF_IR",
    "ENABLE_PROFILING",
    "ENABLE_SYS_MONITORING",
    "EXTEND_VARIABLE_LIFETIMES",
    "HTML",
    "JIT_COVERAGE",
    "LLVM_PASS_TIMINGS",
    "NRT_STATS",
    "TRACE",
}
_SWITCHED_OFF = (0, None, "", "none")
_FULL_OPTIMISATION = 3

# Both compilers obey these, and Numba's own cache does not tell their values apart.
_CODE_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "CPU_NAME", "CPU_FEATURES")


class UnknownCompilerError(ValueError):
    """FASTMATCH_COMPILER names no compiler."""


def requested_compiler() -> CompilerChoice:
    """The value of FASTMATCH_COMPILER, checked."""
    choice = os.environ.get("FASTMATCH_COMPILER") or "auto"
    if choice not in get_args(CompilerChoice):
        raise UnknownCompilerError(
            f"FASTMATCH_COMPILER is {choice!r}, but must be 'auto', 'numba' or 'shortcut'. "
            "Unset it, or set it to 'numba' for stock Numba."
        )
    return cast(CompilerChoice, choice)


def shortcut_is_safe() -> bool:
    """Whether this version of Numba, with its present settings, is one that the shortcut was tested on."""
    if numba.__version__ not in TESTED_NUMBA_VERSIONS:
        return False
    return int(numba.config.OPT) == _FULL_OPTIMISATION and not _debugging_settings()


def code_settings() -> str:
    """The settings that a cached kernel must have been compiled with, if it is to serve this process."""
    settings = {name: getattr(numba.config, name, None) for name in _CODE_SETTINGS}
    return repr(settings | _debugging_settings())


def _debugging_settings() -> dict[str, object]:
    """Those of Numba's settings for debugging and profiling that are switched on."""
    return {
        name: value
        for name, value in vars(numba.config).items()
        if (name.startswith(_DEBUGGING_PREFIXES) or name in _DEBUGGING_SETTINGS) and value not in _SWITCHED_OFF
    }
