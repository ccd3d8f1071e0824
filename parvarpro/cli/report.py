"""`parvarpro report`."""

import argparse

from parvarpro.analysis import write_report


def main(options: argparse.Namespace) -> int:
    """Writes the report."""
    dataset = options.dataset
    page = write_report(dataset, options.output or dataset.parent / f"{dataset.stem}-report")
    print(f"The report is {page}")
    return 0
