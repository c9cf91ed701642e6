"""Nodes and weights for the integrals over time and over the random effects."""
