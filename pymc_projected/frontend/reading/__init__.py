"""From a model to a `Objective`, or to a refusal."""
