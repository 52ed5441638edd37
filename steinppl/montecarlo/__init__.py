"""Drawing rows from an unnormalised density, on a grid or by Markov chains."""
