"""POLAR, its baselines and off-policy evaluation, on arrays."""
