"""What a bunch does to itself, and what a damper does to it."""
