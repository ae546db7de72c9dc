"""The components whose runs are the cost: executables, and those that are differenced."""
