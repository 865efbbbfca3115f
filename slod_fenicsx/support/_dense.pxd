from cython cimport floating

cdef void product(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    floating* a, int lda, floating* b, int ldb, double beta, floating* c, int ldc,
) noexcept
cdef void apply(
    bint is_complex, bint transposed, int m, int n, int k, double alpha,
    double* a, int lda, double* x, double beta, double* y,
) noexcept
cdef void add_upper_triangle(
    bint is_complex, int p, int q, double alpha,
    floating* a, int lda, floating* b, int ldb, floating* c, int ldc,
) noexcept
cdef void mirror(bint is_complex, int n, floating* a, int lda) noexcept
cdef bint invert(bint is_complex, int n, floating* a, int lda, int* pivots) noexcept
cdef bint is_well_conditioned(bint is_complex, int n, floating* a, floating* inverse,
                              int lda) noexcept
cdef bint solve_negated(bint is_complex, bint transposed, int n, int k, floating* a, int lda,
                        floating* b, int ldb, floating* x, int ldx) noexcept
