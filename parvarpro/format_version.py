"""The version of stored results: datasets, and the work folders of unfinished studies.

Each version only adds to the one before, so an older file is migrated by reading it with defaults for what it lacks. It
stays as it is until a run or a merge has something to add.

2. The codes of warnings, further keys of `[output]` with their variables, the last axes `part` and `dataset` of x, the
   maps of a study over rows, and more state in a checkpoint.
3. Compressed chunks with checksums, the attribute `value_sums`, and the `dependencies` of each run.
"""

FORMAT_VERSION = 3
