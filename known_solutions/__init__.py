"""Problems whose solutions are known, for both the tests and the benchmarks."""
