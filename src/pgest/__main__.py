"""`python -m pgest`."""

from pgest.cli.main import main

if __name__ == "__main__":
    main()
