"""Delimited text: its encoding, its records and its dialect."""
