"""The package's exceptions and warnings."""


class ModelError(ValueError):
    """The model cannot be sampled correctly as it is written."""


class FormError(ModelError):
    """The fast solvers cannot read a model of this form, so it needs the general route."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} To sample the model as it is, call pm.sample and leave `step` out, "
            "which chooses NUTS and a projection. PolyhedralConeGibbs, sample_to_store, "
            "sample_batch, find_mode and calibrate cannot take it."
        )


class ConvergenceWarning(UserWarning):
    """Some draws are further from their exact solution than ``tol`` allows."""


class ApproximationWarning(UserWarning):
    """The rule for a prior precision is used on a set for which it is not exact."""


class PriorScaleWarning(UserWarning):
    """The rate of a Gamma hyperprior outweighs the data."""
