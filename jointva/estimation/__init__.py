"""The objective of a fit, and its maximisation.

Start with fit.py, which runs a whole fit. It moves an `Optimiser` (optimiser.py) over an `Objective` (objective.py),
while a `QuadratureRefiner` (refinement.py) keeps the integrals accurate, and it returns a `Maximum` (maximum.py).
The objective is a sum over shards (shard_objective.py), each of which calls the kernels through integral.py.
"""
