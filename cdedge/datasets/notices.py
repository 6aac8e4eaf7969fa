"""Gives each kind of warning once, however many pairs have cause for it."""

import os
import re
from collections.abc import Callable, Iterable

from cdedge.system.files import PathLike


class OnceAKind:
    def __init__(self, warn: Callable[[str], None] | None = None) -> None:
        self._warn = warn or (lambda message: None)
        self._kinds: set[str] = set()
        self.messages: list[str] = []

    def __call__(self, message: str, about: Iterable[PathLike] = ()) -> None:
        """`about` are the files that it concerns. A message that names none of them is headed by the first."""
        names = [os.fspath(path) for path in about]
        form = message
        for name in sorted(names, key=len, reverse=True):
            form = form.replace(name, "")
        # A stored warning has lost its `kind`, so it is known by its words too.
        kinds = {re.sub(r"[-+]?\d[\d.,]*", "", form)}
        kinds.add(getattr(message, "kind", message))
        is_new = self._kinds.isdisjoint(kinds)
        self._kinds |= kinds
        if is_new:
            self.messages.append(f"{names[0]}: {message}" if names and form == message else str(message))
            self._warn(self.messages[-1])
