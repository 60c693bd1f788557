"""The paper's figures and claims, and the benchmarks. They use only the public API of upde."""
