"""`parvarpro merge`"""

import argparse

from parvarpro.study.store import Store
from parvarpro.study.summary import status_report


def main(options: argparse.Namespace) -> int:
    store = Store(options.output)
    store.merge()
    tally = status_report(store)[1]
    print(f"{tally}. Results are in {options.output}")
    return int(tally.in_trouble)
