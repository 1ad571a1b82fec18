"""The named tuples that kernels take."""

import importlib
import pkgutil
from collections import defaultdict

import fastmatch_kernels


def test_no_two_have_the_same_name_and_fields():
    """Numba tells them apart by nothing else, so whichever was met second would be refused."""
    classes = defaultdict(set)
    for module in pkgutil.walk_packages(fastmatch_kernels.__path__, "fastmatch_kernels."):
        if not module.name.startswith("fastmatch_kernels.compiler"):
            for value in vars(importlib.import_module(module.name)).values():
                if isinstance(value, type) and hasattr(value, "_fields"):
                    classes[value.__name__, value._fields].add(value)
    assert len(classes) > 20
    assert [key for key, alike in classes.items() if len(alike) > 1] == []
