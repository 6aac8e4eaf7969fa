"""Warnings that know their kind, so that a dataset's thousand pairs can give each just once."""

from collections.abc import Iterable


class Notice(str):
    """A warning's text. Those of one `kind` differ only in their files and figures."""

    kind: str

    def __new__(cls, kind: str, text: str) -> "Notice":
        notice = super().__new__(cls, text)
        notice.kind = kind
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)


def once_per_kind(warnings: Iterable[str]) -> list[str]:
    """The first warning of each kind, with a count of the others. A plain string is its own kind."""
    kinds: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        kinds.setdefault(getattr(warning, "kind", warning), []).append(warning)
    return [f"{first} (and {len(rest)} more like it)" if rest else first for first, *rest in kinds.values()]
