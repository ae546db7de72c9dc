"""The user's model, seen in place. The only package that touches OpenMDAO's private attributes."""
