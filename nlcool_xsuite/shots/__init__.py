"""Learning from what the instruments saw of a shot."""
