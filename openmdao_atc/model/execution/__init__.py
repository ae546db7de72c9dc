"""Running the model, or some of its components, where they stand."""
