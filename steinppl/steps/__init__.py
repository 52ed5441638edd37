"""Long steps: a Stein operator that compares each row with values far from it.

A row's *orbit* is a finite set of values that holds the row, and that is the same whichever of its
members the row had been. Given its orbit, a row therefore has a distribution with no unknown
normaliser: each member y has a probability proportional to p̄(y) w(y), for known weights w. So

    T f(x) = E[f | the orbit of x] − f(x)

has mean zero under the model, however few members there are. With f = ∇θ log p̄ it is minus the
score of that conditional likelihood, which tends to the true score as an orbit fills the support.

`lattices` spaces the members along one axis, `sweeps` builds orbits from those, `placing` puts them
where the mass is, and `likelihood` adds up the conditional likelihood.
"""
