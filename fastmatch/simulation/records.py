"""What a study is asked to do, and what it keeps of each configuration."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

from fastmatch._version import __version__
from fastmatch.simulation.configurations import Configuration, Level

FEWEST_REPLICATIONS = 2  # from which a spread can be measured


class StudyOptions(NamedTuple):
    """What every configuration of a study shares. A checkpoint can be continued only with the same."""

    replications: int
    method: str
    seed: int


class Record(TypedDict):
    """One finished configuration, as a line of a checkpoint holds it."""

    configuration: list[Level]  # the fields of a Configuration
    replications: int  # the cohorts that were not refused
    measures: Mapping[str, Sequence[float]]  # for each estimator, the fields of Measures; empty if too few were left
    version: str | None  # of the library that ran it; None in format 1


def make_record(configuration: Configuration, replications: int, measures: Mapping[str, Sequence[float]]) -> Record:
    return Record(configuration=list(configuration), replications=replications, measures=measures, version=__version__)


def configuration_of(record: Record) -> Configuration:
    return Configuration(*record["configuration"])  # type: ignore[arg-type]  # the fields are in order
