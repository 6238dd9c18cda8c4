"""Prefect flows and the `polar` command."""
