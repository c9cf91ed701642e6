"""Maximises a partially separable function by quasi-Newton steps (psqn).

Such a function is a sum of *elements* f_i(x, v_i). Each depends on the p *shared* parameters x, and on q *private*
parameters v_i that no other element has.
"""
