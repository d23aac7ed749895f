"""The machine's settings: what decides, how the knobs act on it, and which of them to turn."""
