"""The third step of a sweep: the loops that minimise a perturbed objective with a solver.

A solver takes only weighted least squares. Two refinements change that problem until it settles:
`newton` for terms that are not Gaussian, and `balancing` for balanced draws.
"""
