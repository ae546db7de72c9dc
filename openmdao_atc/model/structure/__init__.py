"""What the model is made of, read without running it."""
