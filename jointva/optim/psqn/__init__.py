"""Quasi-Newton ascent for partially separable functions."""
