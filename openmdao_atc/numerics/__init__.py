"""Arrays, sparse matrices, graphs and HiGHS. Nothing here knows OpenMDAO."""
