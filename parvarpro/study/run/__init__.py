"""Running a study: groups of ranks, the dispatch of cases, stopping and progress."""
