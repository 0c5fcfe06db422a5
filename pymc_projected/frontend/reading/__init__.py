"""From a model to a `Posterior`, or to a refusal."""
