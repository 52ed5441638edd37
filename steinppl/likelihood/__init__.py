"""log Z(θ), by each method, and the true likelihood that it gives."""
