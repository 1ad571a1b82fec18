"""The Numba kernels of fastmatch: arrays in, arrays out. The package is private; `jit` says how to write a kernel."""


def compile_all() -> int:
    """Compile every kernel, or read it from the cache, and count them."""
    import importlib
    from pathlib import Path

    from fastmatch_kernels.jit import compile_imported

    package = Path(__file__).parent
    for file in sorted(package.rglob("*.py")):
        parts = file.relative_to(package).with_suffix("").parts
        is_module = file.stem != "__init__" and all(part.isidentifier() for part in parts)
        # The shortcut holds no kernel, and need not even import on a version of Numba that it was not tested on.
        if is_module and parts[0] != "compiler":
            importlib.import_module(".".join((__name__, *parts)))
    return compile_imported()
