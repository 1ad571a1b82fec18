"""Sums and maps over a block of rows."""
