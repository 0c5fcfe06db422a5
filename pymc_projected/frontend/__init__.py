"""All that knows PyMC's models: declaring x, reading a model, and the step method."""
