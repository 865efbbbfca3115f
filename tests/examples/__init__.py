"""Tests of the demos, the manual and the benchmarks."""
