"""The errors that a command expects, and how it words them."""

from upde.errors import ConvergenceError, InputError, WorkerError

EXPECTED = (InputError, ConvergenceError, WorkerError, OSError, MemoryError, KeyboardInterrupt)
"""Any other is a fault of upde's or of a plug-in's, and keeps its traceback."""


def described(error: BaseException) -> str:
    """With the advice that was added on its way."""
    message = {KeyboardInterrupt: "Interrupted.", MemoryError: "Out of memory."}.get(type(error), str(error))
    return "\n".join([message, *getattr(error, "__notes__", [])])
