"""Intervals, tests, the bootstrap and residuals, as functions of a fitted model."""
