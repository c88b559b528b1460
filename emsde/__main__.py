"""`python -m emsde` runs the command line."""

from emsde._cli.main import main

if __name__ == "__main__":
    main()
