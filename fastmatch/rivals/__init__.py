"""Methods that the paper compares itself with, whose effects do not share one population."""
