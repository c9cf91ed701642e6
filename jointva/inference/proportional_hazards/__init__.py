"""The check of proportional hazards: score tests of each term's product with a function of time.

time_functions   that function, g(t)
products         the hazard with the products added, and what to write in a formula to get one
score_tests      the tests, and their table
"""
