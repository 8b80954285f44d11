"""How every command ends on bad input."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer
from pydantic import ValidationError

from mmac.core.errors import MMACError
from mmac.core.schema import explain


@contextmanager
def friendly() -> Iterator[None]:
    """Turn bad input and a failing disk into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal can show β, or a user's file names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            yield
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MMACError, ValidationError, OSError) as error:
        message = explain(error) if isinstance(error, ValidationError) else str(error)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            message = "The disk is full. Finished work is kept: free some space, and run the same command again."
        elif isinstance(error, OSError):
            message += ". Check the path and its permissions."
        print(f"Error: {message}", file=sys.stderr)
        raise typer.Exit(2) from None
