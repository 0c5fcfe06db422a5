"""Proximal gradient methods, which need only products with each matrix."""
