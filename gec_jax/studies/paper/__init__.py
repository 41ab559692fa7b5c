"""The paper's figures, redrawn from the model. Each function takes a `Job` and returns a `Drawing`."""
