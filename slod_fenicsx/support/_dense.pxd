cdef void product(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    double* a, int lda, double* b, int ldb, double beta, double* c, int ldc,
) noexcept
cdef void apply(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    double* a, int lda, double* x, double beta, double* y,
) noexcept
cdef bint invert(bint is_complex, int n, double* a, int lda, int* pivots) noexcept
