"""Deblurring from the data alone: a start from their spectrum, the blur by the outer loop, and then the restoration."""
