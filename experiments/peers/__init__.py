"""The other methods for slow links, which the benchmarks compare with `wrap`."""
