"""The covariance of the means. `table.py` lists the variances by name, and `clustered.py` serves every design."""
