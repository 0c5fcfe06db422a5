"""Closed convex sets: what they hold, and their faces."""
