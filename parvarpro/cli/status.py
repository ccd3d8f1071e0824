"""`parvarpro status`"""

import argparse

from parvarpro.study.store import Store
from parvarpro.study.summary import status_report


def main(options: argparse.Namespace) -> int:
    print(status_report(Store(options.output))[0])
    return 0
