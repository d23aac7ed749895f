"""MAD-X files: what they say, whether they may run, and the ring that comes of them."""
