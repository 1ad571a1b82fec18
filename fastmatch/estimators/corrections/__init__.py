"""Outcome models, which estimate each unit's expected outcome μ̂ in every arm.

A design leaves the arms' covariates slightly apart, and an estimator uses μ̂ to correct for that. So the option that
names an outcome model is `correction=`. Start with `fit.py`, the interface, and `models.py`, the table of models.
"""
