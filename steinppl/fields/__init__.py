"""The default features of a Markov random field, their variance, and its test of fit.

The operator is the sum of each site's own. For any function hᵢ of the field,

    ψᵢ = E[hᵢ | the other sites] − hᵢ

has mean zero. With hᵢ = t = ∇θ log p̄, Σψ is minus the score of the pseudo-likelihood.
"""
