"""Columns of any table library, as checked NumPy arrays."""
