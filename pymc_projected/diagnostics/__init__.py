"""Summaries, health checks and plots of a sampling result."""
