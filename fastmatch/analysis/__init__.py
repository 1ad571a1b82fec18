"""The designs that users hold, and all that can be asked of them."""
