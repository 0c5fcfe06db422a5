"""Closed convex sets, their faces, and L1 penalties."""
