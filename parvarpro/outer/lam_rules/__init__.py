"""Rules for λ."""
