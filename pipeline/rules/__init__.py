"""Treatment rules that a user states, as SQL expressions or Python functions.

A `Rule` (`rule`) is bound to a table (`binding`), which gives a policy on raw histories (`policies`). It sees one
decision at a time (`decisions`), and DuckDB checks and runs its expressions (`expressions`).
"""
