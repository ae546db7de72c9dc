"""Hessians of the Lagrangian, from the Jacobians that were already paid for."""
