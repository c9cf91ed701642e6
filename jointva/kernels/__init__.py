"""Compiled code: arrays in, arrays out. The symbols are those of docs/method.md.

The kernels work on a group of eight subjects at once. Each of their numbers is a pack, with a lane for each subject.

Machinery     lanes (packs), blocks (arrays of packs, and scratch memory), linalg, special, and arguments and records
              (what the kernels take); compiling, building and machine_code/; threads and parallel
The model     markers (Gaussian measurements), hazards, links and densities (other families), and terms (f as a whole)
The integral  gva (the bound) and quadrature (the exact likelihood)
Entry points  gradient, hessian (with scores), elements and arrowhead (both for psqn), and prediction/
"""
