"""`parvarpro merge`"""

import argparse
import sys

from parvarpro.study.store import Store
from parvarpro.study.summary import status_report


def main(options: argparse.Namespace) -> int:
    store = Store(options.output)
    store.merge()
    tally = status_report(store)[1]
    print(f"{tally}. Results are in {options.output}")
    if tally.counts["pending"]:
        print("Some cases are pending. Run or submit the study again to compute them.", file=sys.stderr)
    return int(tally.in_trouble)
