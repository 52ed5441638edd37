"""Drawing rows from an unnormalised density: on a grid, by rejection, or by Markov chains.

`kernel` and `mixing` are the Markov kernel and the diagnostic that fields and gaps use too.
"""
