"""`python -m rackmsr_cli` is the `rackmsr` command."""

from rackmsr_cli.main import main

if __name__ == "__main__":
    main()
