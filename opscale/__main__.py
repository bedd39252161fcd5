"""Run the command line as ``python -m opscale``."""

from opscale.study.cli import main

if __name__ == "__main__":
    main()
