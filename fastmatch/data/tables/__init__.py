"""Columns of any table library, as checked NumPy arrays.

`table.py` finds the columns that a call names, and `columns.py` converts each. `column_summary.py` gathers what must be
known of all their rows. The other modules recognise what text and times stand for.
"""
