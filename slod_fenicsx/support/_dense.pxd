cdef void product(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    double* a, int lda, double* b, int ldb, double beta, double* c, int ldc,
) noexcept
cdef void apply(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    double* a, int lda, double* x, double beta, double* y,
) noexcept
cdef bint invert(bint is_complex, int n, double* a, int lda, int* pivots) noexcept
cdef bint is_well_conditioned(bint is_complex, int n, const double* a, const double* inverse,
                              int lda) noexcept
cdef bint solve_negated(bint is_complex, bint transposed, int n, int k, const double* a, int lda,
                        const double* b, int ldb, double* x, int ldx) noexcept
