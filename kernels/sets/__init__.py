"""Searches in which a donor serves once, or must lie within calipers on columns."""
