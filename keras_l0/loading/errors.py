"""Why a file does not open. A cause is a clause that follows "Cannot open 'path':"."""

from collections.abc import Iterator
from contextlib import contextmanager

from keras_l0._utils.quiet import without_colour

TRUST = "If you trust the file, pass safe_mode=False."
SUPPLY = "Pass its Keras 3 class or function in `custom_objects`."
DAMAGED = "it is truncated or damaged"


class Refusal(ValueError):
    """A cause that is already put in the user's terms."""


def unknown(name: object) -> Refusal:
    return Refusal(f"it uses the custom object {str(name)[:80]!r}. {SUPPLY}")


def gist(error: BaseException) -> str:
    """A library's message without its dumps of configs and arguments."""
    text = without_colour(str(error)).split("Exception encountered: ")[-1]
    for dump in ("Arguments received", "Full object config", "Call arguments", "List of objects"):
        text = text.split(dump)[0]
    text = " ".join(text.split())
    if isinstance(error, KeyError):
        return f"the entry {text[:80]} is missing."
    return (text if len(text) <= 240 else f"{text[:240]}...") or type(error).__name__


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Names `subject` in any error that does not yet say where it arose."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(f"{subject} cannot be rebuilt: {gist(error)}") from error
