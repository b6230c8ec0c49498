"""The `fem-inverse` command: arguments, progress and exit status."""

from typing import NoReturn

from fem_inverse import interrupts


def main() -> NoReturn:
    """Run the command on every rank, and end them all with one status and at most one message."""
    interrupts.enable()  # before all else, so that even the earliest signal ends in order
    from fem_inverse.cli.dispatch import dispatch, verdict
    from fem_inverse.cli.ranks import Ending
    from fem_inverse.cli.streams import guard_streams

    guard_streams()
    ending = Ending()
    try:
        with interrupts.raising():
            status = dispatch()
    except (Exception, KeyboardInterrupt) as error:
        ending.fail(verdict(error))
    ending.finish(status)
