"""What the parts share: arrays, MPI, PETSc, memory and progress. Knows nothing of the method."""
