"""Parameter studies: from a study file to cases, over groups of ranks, into one NetCDF file."""
