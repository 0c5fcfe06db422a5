"""What users put in a model: `ProjectedGaussian` and `forward`."""
