"""Pools the fits of multiply imputed data sets.

alignment   makes sure that a coefficient means the same in every fit, by refitting if need be
rubin       Rubin's rules, with Barnard and Rubin's degrees of freedom
estimates   the pooled coefficients, variance components and contrasts
summary     their summary
"""
