"""Draws data from a model: from its formulas and given parameters, or from a fit."""
