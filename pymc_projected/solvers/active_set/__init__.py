"""Pivoting to the exact face, one draw at a time."""
