"""`parvarpro report`."""

import argparse

from parvarpro.analysis import write_report


def main(options: argparse.Namespace) -> int:
    """Writes the report."""
    dataset = options.dataset
    folder = options.output or dataset.parent / f"{dataset.stem}-report"
    page = write_report(dataset, folder, error=options.error, cost=options.cost, size=options.size)
    print(f"The report is {page}")
    return 0
