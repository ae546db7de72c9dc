"""Arrays, local models and the sparse QP. Nothing here knows OpenMDAO."""
