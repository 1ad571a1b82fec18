"""Effects and their kin: contrasts, tests and stored formats. They hold no rows."""
