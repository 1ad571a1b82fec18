"""Gradient boosting on byte-sized bins."""
