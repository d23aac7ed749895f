"""Moving a beam through the turns: element by element, or in a reduced model."""
