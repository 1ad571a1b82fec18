"""Each target's nearest donors."""
