"""Makes another toolbox's network meet the model contract."""
