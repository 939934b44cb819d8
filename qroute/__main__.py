"""`python -m qroute`."""

from qroute.cli.main import main

main()
