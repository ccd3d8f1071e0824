"""`python -m parvarpro`"""

from parvarpro.cli import main

raise SystemExit(main())
