"""Deliver messages to the elements: in this process, to workers, or to MPI ranks."""
