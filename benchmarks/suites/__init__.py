"""The problems of the benchmarks, each with a known answer."""
