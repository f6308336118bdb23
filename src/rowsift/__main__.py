"""Makes ``python -m rowsift`` the same as ``rowsift``."""

from rowsift.cli import main

if __name__ == "__main__":
    main()
