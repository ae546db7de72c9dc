"""The OpenMDAO drivers: options in, `DriverResult` out."""
