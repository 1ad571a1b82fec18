"""The covariance of the means of a match: one table of variances, and the sums that they need."""
