"""The `lqmesh` command's entry point. It loads nothing before it can catch Ctrl-C."""

import os
import signal
import sys
from importlib.util import find_spec

INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    interrupts: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    # An interrupt may strike a finalizer, which would swallow it, or an import, which may raise
    # any error in its place.
    sys.unraisablehook = lambda x: (
        os._exit(INTERRUPTED) if interrupts else sys.__unraisablehook__(x)
    )
    try:
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
            signal.signal(signal.SIGINT, interrupt)
        try:
            if missing := [name for name in ("click", "pydantic", "numpy") if not find_spec(name)]:
                sys.exit(_run_without(missing))
            from lqmesh import cli

            cli.main(prog_name="lqmesh")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BaseException as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if interrupts and not (isinstance(error, SystemExit) and error.code != 1):
            sys.exit(INTERRUPTED)
        if not isinstance(error, OSError):
            raise
        sys.exit(_report(error))


def _run_without(packages: list[str]) -> int | str:
    if sys.argv[1:2] != ["agent"]:
        return f"error: without {', '.join(packages)}, only `lqmesh agent` runs; install lqmesh with its dependencies"
    from lqmesh import bare_agent

    return bare_agent.main(sys.argv[2:])


def _report(error: OSError) -> int:
    from lqmesh_agent.log import notify, silence

    silence(sys.stdout)
    if isinstance(error, BrokenPipeError):
        return 128 + signal.SIGPIPE
    where = f"{error.filename}: " if error.filename else ""
    notify(f"error: {where}{error.strerror or error}; the command's output may be incomplete")
    return 1


if __name__ == "__main__":
    main()
