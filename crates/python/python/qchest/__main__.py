"""The ``qchest`` command."""

import signal
import sys

from . import _native


def main() -> int:
    """Runs the command in ``sys.argv``, and returns its exit status."""
    # The command catches Ctrl-C itself, and stops in good order.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.run(sys.argv[1:], _native.__file__)


if __name__ == "__main__":
    sys.exit(main())
