"""Time-to-event outcomes, on the weights and the estimator of any design."""
