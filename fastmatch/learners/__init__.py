"""Cross-fitting and the booster, which serve both the scores and the outcome models."""
