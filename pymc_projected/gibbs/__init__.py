"""The Gibbs sampler, on arrays."""
