"""The true likelihood: log Z(θ) by each method, the mode, and draws from the posterior."""
