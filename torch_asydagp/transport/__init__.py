"""Moves opaque tensors between ranks over gloo, and tracks who is there. It knows none of the mathematics."""
