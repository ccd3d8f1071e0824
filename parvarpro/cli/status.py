"""`parvarpro status`"""

import argparse

from parvarpro.study.run.status import status_report
from parvarpro.study.store.folder import Store


def main(options: argparse.Namespace) -> int:
    """Prints how far the study has got."""
    print(status_report(Store(options.output))[0])
    return 0
