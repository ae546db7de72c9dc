"""Where this package takes part in OpenMDAO's own machinery."""
