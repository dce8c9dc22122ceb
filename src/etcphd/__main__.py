"""`python -m etcphd` is the `etcphd` command."""

from etcphd.cli.main import console

console()
