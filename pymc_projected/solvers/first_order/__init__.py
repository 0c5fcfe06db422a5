"""First-order methods, which make 16 solves at once, one in each lane of a SIMD vector."""
