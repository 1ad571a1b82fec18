"""Numba kernels of fastmatch: arrays in, arrays out. Private."""


def compile_all() -> int:
    """Compile every kernel, or read it from the cache, and count them."""
    import importlib
    import pkgutil

    from fastmatch_kernels.jit import compile_imported

    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        importlib.import_module(module.name)
    return compile_imported()
