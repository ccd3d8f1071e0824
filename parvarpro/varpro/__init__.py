"""Holds only the name under which pickles of release 0.1 look for their class."""
