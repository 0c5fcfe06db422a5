"""Define what users put in a model, which is `ProjectedGaussian` and `forward`."""
