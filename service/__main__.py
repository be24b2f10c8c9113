"""`python -m service` is the `motes` command."""

from service.cli import main

main()
