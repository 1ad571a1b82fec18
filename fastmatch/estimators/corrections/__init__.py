"""Outcome models: each unit's expected outcome in every arm."""
