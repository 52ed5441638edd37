"""How the rows were collected: independently, in clusters, in time, as a field, or with gaps.

`base.Design` lists all that the rest of the package may ask, and answers for independent rows.
`reading` turns the arguments of a call into a design. No other package asks which one it has.
"""
