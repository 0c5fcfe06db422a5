"""The general route: NUTS on the model without its constraint, and a projection of each draw."""
