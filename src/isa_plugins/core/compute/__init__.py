"""How numbers are computed: threads, compiled kernels, sparse vectors and small linear algebra."""
