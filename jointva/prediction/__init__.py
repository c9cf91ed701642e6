"""Dynamic prediction from a fit, and its accuracy."""
