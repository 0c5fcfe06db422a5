"""Evaluate PyTensor graphs without compiling them, and prove things of their structure."""
