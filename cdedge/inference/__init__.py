"""From pixels to probabilities: tile geometry, batches, and the loaded model that runs them."""
