"""The line that says what is happening while a filter is chosen and a chain is made ready."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from tqdm.auto import tqdm

QUIET_SECONDS = 1.0  # Work that ends sooner shows nothing.
_LINE: ContextVar[tqdm | None] = ContextVar("line", default=None)


@contextlib.contextmanager
def progress_line(is_wanted: bool) -> Iterator[None]:
    """Within this block, show what `report` is told. The line is cleared at the end."""
    form = "{desc} [{n} runs of the filter, {elapsed}]"
    with tqdm(bar_format=form, delay=QUIET_SECONDS, miniters=0, leave=False, disable=not is_wanted) as line:
        token = _LINE.set(line)
        try:
            yield
        finally:
            _LINE.reset(token)


def report(activity: str | None = None, num_runs: int = 0) -> None:
    """Name a new activity, or count runs of a filter."""
    line = _LINE.get()
    if line is None or line.disable:
        return
    if activity is not None and activity != line.desc:
        line.set_description_str(activity, refresh=line.format_dict["elapsed"] > QUIET_SECONDS)
    line.update(num_runs)
