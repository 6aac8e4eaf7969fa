"""Masks and labels hold 0 for unchanged, 1 for changed, and this where neither is known."""

NODATA = 255
