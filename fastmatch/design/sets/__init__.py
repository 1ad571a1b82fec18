"""Matching without replacement, which gives each target a set of its own."""
