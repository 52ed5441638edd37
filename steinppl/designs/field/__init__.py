"""The rows as the sites of one Markov random field. `design.MarkovField` ties the parts together.

| modules | job |
|---|---|
| `edges`, `joint`, `symmetry`, `saved` | The graph, and the model laid over it. |
| `operator`, `features`, `tables`, `moments`, `combining` | The default fit, and its test. |
| `propriety`, `margin` | Whether the whole field has a normaliser. |
| `gibbs`, `colouring`, `chains`, `drawing` | Simulation. |
| `normalizer`, `posterior` | The true likelihood, from simulated fields. |
"""
