"""Bytes between two ranks: wires, frames and streams of updates. It does not know who is in the job."""
