"""Compiled code: arrays in, arrays out. The symbols are those of docs/method.md.

The kernels work on a group of eight subjects at once. Each of their numbers is a pack, with a lane for each subject.

Machinery     lanes (packs), blocks (arrays of packs, and scratch memory), linalg, special, and arguments and records
              (what the kernels take); compiling, building and machine_code/; threads and parallel
The model     markers (Gaussian measurements), hazards, intervals, links, densities and density_means (other families),
              and terms (f as a whole)
The integral  gva (the bound), and quadrature with points (the exact likelihood); conditional (both, for one subject);
              sigma_visits and sigma_integral (residual variances with a formula)
Entry points  gradient, hessian (with scores, node_products and products), elements (for psqn), and prediction/
No packs      polynomials (splines), rows (sorting), placing (nodes), lines, coordinates (of theta), arrowhead (psqn)
"""
