"""The pipeline, from options to results, and the designs that users hold."""
