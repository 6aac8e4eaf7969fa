"""From pixels to probabilities: tile geometry, batches and stitching."""
