"""`python -m ns_plugin` is the `cdlora` command."""

from ns_plugin.cli.main import main

if __name__ == "__main__":
    main()
