"""The result of a time-to-event analysis. It holds no rows."""
