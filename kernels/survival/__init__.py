"""Passes over units and events in the order of time."""
