"""The compiled code of dynamic prediction. It takes one subject at a time, with a quadrature point in each lane.

posterior.py has the subject's posterior, proposals.py finds where to put the quadrature points, and expectations.py
averages over them. event_probabilities.py follows the events through the future at each point.
"""
