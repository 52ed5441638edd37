"""Examples and experiments. Each script has `main`, which runs it, and `check`, which tests that."""
