"""The names under which the command imports the readers' options."""

from fastmatch.files.options import ReadOptions as Request
from fastmatch.files.options import as_words

__all__ = ["Request", "as_words"]
