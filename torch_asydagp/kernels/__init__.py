"""The passes over the values. Each has a reference in plain torch, a twin in C++ for CPUs, and one in Triton."""
