"""The `pg_arrow` command."""

import shutil
import signal
import sys
from pathlib import Path

from . import _native


def main() -> None:
    # The command has handlers of its own.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    started_as = Path(sys.argv[0])
    is_script = started_as.suffix != ".py"
    program = (
        str(started_as.absolute())
        if is_script
        else shutil.which("pg_arrow", path=str(Path(sys.executable).parent))
    )
    sys.exit(_native.command(["pg_arrow", *sys.argv[1:]], program or "pg_arrow"))


if __name__ == "__main__":
    main()
