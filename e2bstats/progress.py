"""The progress bar."""

from tqdm import tqdm

_PATIENCE_SECONDS = 3


def progress_bar(total: int, label: str, show: bool | None) -> tqdm:
    """Return a bar on standard error. With `show` None it appears only if the work drags on."""
    delay = _PATIENCE_SECONDS if show is None else 0
    return tqdm(total=total, desc=label, disable=show is False, delay=delay, leave=False)
