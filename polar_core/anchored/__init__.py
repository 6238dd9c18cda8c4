"""POLAR anchored to usual care: a modified treatment policy that changes a choice only where the evidence is strong."""
