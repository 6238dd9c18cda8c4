"""Making trajectories from a `Sheet`.

A layout (`plain`, `wide`, or a domain's) arranges the cells as a `Panel`. The panel becomes arrays: complete
`trajectories`, or the `histories` that a saved policy is asked about. `screening` then looks for columns that would
mislead, by the tests in `leaks` and `telling_names`, and `suspicions` puts what it finds into words.
"""
