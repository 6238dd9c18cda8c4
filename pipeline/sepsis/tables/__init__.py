"""Sepsis tables as we and other pipelines write them."""
