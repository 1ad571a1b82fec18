"""Pickles of results in format 1 name their classes by these paths."""

import sys

from fastmatch.results import effects, global_test, record, rubin

for _name, _module in {"effects": effects, "analysis": record, "rubin": rubin, "joint": global_test}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
