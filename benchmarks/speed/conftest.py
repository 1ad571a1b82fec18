"""Lets the suite import the baseline that stands beside it."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
