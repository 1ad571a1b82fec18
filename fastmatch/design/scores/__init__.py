"""Each unit's probability of each arm."""
