"""Where the names that old pickles hold have moved to.

A pickle names a class or a function by its module. Results that earlier releases pickled must open for good, so each
module path that they can name stays importable, as a stand-in that points to the present home. A design or a
NeighborIndex is not a result: its pickle holds working structures, and opens only in the version that wrote it.
"""

import importlib
import sys
from types import ModuleType

# Old module: {old name: "present module:present name"}. The modules are within fastmatch.
MOVED: dict[str, dict[str, str]] = {
    "display": {},
    "display.text": {"Summary": "reporting.text:Summary", "Figures": "reporting.text:Figures"},
    "inference": {},
    "inference.analysis": {"Analysis": "results.record:Analysis"},
    "inference.effects": {"Effects": "results.effects:Effects"},
    "inference.joint": {"GlobalTest": "results.global_test:GlobalTest", "Region": "results.global_test:Region"},
    "inference.rubin": {"Imputations": "results.rubin:Imputations"},
    "survival": {},
    "survival.result": {"_restored": "results.survival.result:_restored"},
}


class _StandIn(ModuleType):
    """A module that no longer exists. It imports nothing until a pickle asks for one of its names."""

    def __getattr__(self, name: str) -> object:
        homes = MOVED[self.__name__.removeprefix("fastmatch.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, present_name = homes[name].partition(":")
        return getattr(importlib.import_module(f"fastmatch.{module}"), present_name)


def keep_old_paths_importable() -> None:
    """Register a stand-in for each old module."""
    for old_module in MOVED:
        stand_in = _StandIn(f"fastmatch.{old_module}")
        stand_in.__path__ = []  # so that it can be the parent of another
        sys.modules[stand_in.__name__] = stand_in
