"""A study's results on disk: journals, checkpoints, locks and the dataset."""
