"""The version of stored results: datasets, and the work folders of unfinished studies.

Version 2 only adds to version 1: the codes of warnings, further keys of `[output]` with their variables, the last axes
`part` and `dataset` of x, the maps of a study over rows, and more state in a checkpoint. So a file of version 1 is
migrated by reading it with defaults for what it lacks. It stays as it is until a run or a merge has something to add.
"""

FORMAT_VERSION = 2
