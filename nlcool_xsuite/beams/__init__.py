"""The kinds of beam."""
