"""`python -m flower_ota` is the `flower-ota` command."""

from flower_ota.cli import main

if __name__ == "__main__":
    main()
