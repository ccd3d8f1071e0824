"""Pixels that say nothing of the scene: finding them, and filling them in."""
