"""Making trajectories from a `Sheet`.

A layout (`plain`, `wide`, or a domain's) arranges the cells as a `Panel`. The panel becomes arrays: complete
`trajectories`, or the `histories` that a saved policy is asked about.
"""
