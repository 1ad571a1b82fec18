"""The booster's trees, grown on byte-sized bins. `fastmatch/learners/booster.py` derives the method."""
