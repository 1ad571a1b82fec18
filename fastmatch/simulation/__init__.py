"""The simulation study: cohorts drawn from known populations, and how often the intervals hold the truth."""
