"""The `featurestore` command's process, also started as `python -m featurestore`."""

import atexit
import gc

# Imports make many objects and no garbage. Collecting among them as often as Python does, and once
# more at exit, is a quarter of a short command's time.
OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    """Run the command line."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    from featurestore.cli import app

    app.main()


if __name__ == "__main__":
    main()
