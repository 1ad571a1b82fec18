"""Generalized propensity scores: each unit's probability r of each arm, given its covariates.

They come from the multinomial logit, from a learned model, or from the user. Designs use them as logit scores,
log(r / (1 − r)).
"""
