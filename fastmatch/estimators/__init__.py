"""A design, an outcome and its model give each arm's mean and their covariance."""
