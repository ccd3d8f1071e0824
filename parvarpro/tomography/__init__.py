"""Parallel-beam tomography of one slice, whose geometry is y."""
