"""What is found before the first draw: the start, the fit and its evidence, and the excess."""
