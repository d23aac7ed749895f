"""A thin lattice as one table, and the fused kernel that walks it."""
