"""The program that holds MAD-X. It starts in a moment, since it imports nothing of the package."""
