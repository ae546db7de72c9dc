"""How a model splits into elements and links. Plain data in, plain data out."""
