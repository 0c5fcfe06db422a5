"""The sampler of a whole model, and its adapter to ``pm.sample``."""
