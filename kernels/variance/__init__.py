"""The sums behind the means and their covariance."""
