"""`python -m streambary` is the `streambary` command."""

from streambary.cli import main

if __name__ == "__main__":
    main()
