"""Multilevel models: latent parameters are integrated out of the long steps' likelihood.

With v for the latent parameters in standard units, and φ for the others, Laplace's method gives
minus the log of the marginal likelihood as

    F(φ) = min over v of (loss(φ, v) + |v|²/2)  +  ½ log det(1 + H),

where H is the information that the rows have on v. No normaliser is in it.

`kernels` reads the rows, `incidence` finds which entries of v each row touches, and `elimination`
factorises H. From those, `marginal` computes F, `searching` minimises it, `curvature` gives the
standard errors, and `posterior` draws. `operator` joins them, and is the place to start reading.
"""
