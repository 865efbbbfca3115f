ctypedef void (*ufcx_kernel)(
    void*, const void*, const void*, const void*, const void*, const void*, void*
) noexcept
