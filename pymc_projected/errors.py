"""The package's exception and warnings."""


class ModelError(ValueError):
    """The model cannot be sampled correctly as it is written."""


class ConvergenceWarning(UserWarning):
    """Some draws are further from their exact solution than ``tol`` allows."""


class ApproximationWarning(UserWarning):
    """The rule for a prior precision is used on a set for which it is not exact."""


class PriorScaleWarning(UserWarning):
    """The rate of a Gamma hyperprior outweighs the data."""
