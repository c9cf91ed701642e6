"""The parameters, the objective, and its maximisation."""
