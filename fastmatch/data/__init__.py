"""The user's input, checked and turned into arm codes and a float64 matrix."""
