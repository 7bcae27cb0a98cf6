"""A loss whose terms are shared among the ranks of a process group."""
