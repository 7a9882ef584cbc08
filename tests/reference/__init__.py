"""Cases with known answers, and the independent checks that the tests and benchmarks share."""
