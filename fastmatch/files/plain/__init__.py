"""Delimited text: CSV, TSV and their kin.

`delimited.py` takes the steps in turn. It decodes the bytes (`decoding.py`), finds the separator (`separator.py`),
splits the first lines to find the column names (`records.py`), and then splits the rest (`body.py`).
"""
