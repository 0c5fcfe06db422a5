"""The Gibbs sampler, on arrays. `sweep` has the algorithm."""
