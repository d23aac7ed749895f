"""Moving a beam through the turns: element by element, or in a fused kernel."""
