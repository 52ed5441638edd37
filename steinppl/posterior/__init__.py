"""From an objective to a statement of uncertainty: a mode, a sandwich, a profile or draws."""
