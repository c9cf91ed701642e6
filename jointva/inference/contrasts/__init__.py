"""Contrasts: combinations of a fit's coefficients, with their intervals.

request     answers the public call
table       the record of a contrast, contrasts from weights by key, and the table of results
changes     reads what the user asks to compare, such as two arms or a rise of one standard deviation
units       a standard deviation or a doubling, as a number
linearity   whether a change has the same effect wherever it starts
predictors  the difference that a change makes to a marker's mean or to a log hazard
"""
