"""Intervals, tests, contrasts, pooling, the bootstrap and residuals, as functions of a fitted model."""
