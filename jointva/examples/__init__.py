"""Worked examples. Run one with ``python -m jointva.examples.pbc2``."""
