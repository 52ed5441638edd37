"""Examples and experiments. In each script `main` runs it, and `check` tests its results."""
