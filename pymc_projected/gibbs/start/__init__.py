"""What is found before the first draw: the start, the evidence, and the excess of sums."""
