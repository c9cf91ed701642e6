"""Simulated studies of each kind of link and event structure, for the coverage and stress studies.

A kind is a function of a seed and of ``varied``, which also draws the design at random. It returns the arguments of
`JointModel`, and the true values of the parameters that are particular to it.
"""

from . import intervals, links, reset, sigma, units

KINDS = links.KINDS | sigma.KINDS | units.KINDS | intervals.KINDS | reset.KINDS
