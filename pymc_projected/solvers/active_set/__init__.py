"""Active-set methods, which pivot to the exact face of one draw at a time."""
