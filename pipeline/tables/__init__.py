"""Trajectory tables, in the forms and layouts in which people have them."""
