"""The pairs file. Its columns keep their meaning for as long as `format` does."""

import os

import pandas as pd

from fastmatch.files.write import write_csv

FORMAT = 1
_COLUMNS = ["format", "unit", "arm", "donor", "weight", "distance"]


def write_pairs(pairs: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_csv(pairs.assign(format=FORMAT)[_COLUMNS], path)
