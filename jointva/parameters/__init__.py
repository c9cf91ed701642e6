"""The parameters: their one order and naming, their units, and the coordinates in which they are optimised."""
