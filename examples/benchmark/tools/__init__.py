"""Other decomposition tools from PyPI, on problems that are split by hand for them."""
