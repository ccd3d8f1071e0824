"""Intervals for y from the profile of the criterion."""
