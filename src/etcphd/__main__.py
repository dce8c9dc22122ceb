"""`python -m etcphd` is the `etcphd` command."""

import sys

from etcphd.cli.main import main

sys.exit(main())
