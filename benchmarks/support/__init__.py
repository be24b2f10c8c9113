"""What the benchmarks share: tables, servers, and the libraries that they are compared with."""
