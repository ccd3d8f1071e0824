"""Text tables as people save them: `lines` → `separators` → `headings` → `numbers`, joined in `table`."""
