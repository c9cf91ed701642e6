"""Presents results to people: the summary of a fit, its warnings, and a progress bar."""
