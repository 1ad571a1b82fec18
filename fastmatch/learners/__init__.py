"""Cross-fitting and the booster, which serve both the scores and the outcome models.

`folds.py` splits the cohort, and `booster.py` derives and fits the model. The other modules are parts of the booster.
"""
