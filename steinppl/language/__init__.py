"""The statements, and tracing them into an immutable description of a model."""
