"""Finding the best pulse for one ring and beam, on a reduced model."""
