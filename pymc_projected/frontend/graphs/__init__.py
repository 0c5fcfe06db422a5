"""Evaluate PyTensor graphs without compiling them, and analyse their structure."""
