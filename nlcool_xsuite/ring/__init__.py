"""A user's line: slicing it, measuring it, and putting the dipole in."""
