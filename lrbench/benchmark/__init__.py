"""The benchmark: how well each method finds a ratio that is known.

`tasks` have the truth, `studies` train ensembles on them, and `results` stores and scores those.
`report` and `logs` only mirror the results. `api` has `run` and `search`.
"""
