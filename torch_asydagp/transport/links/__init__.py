"""Bytes between two ranks: wires, frames and streams of updates. It does not know who is in the job.

Each link is a two-rank process group of its own, so that it can fail and be made again alone. That relies on the
private `ProcessGroupGloo._Options`, and on gloo's TCP transport, which fills a buffer in order and takes a shorter
message. Its libuv transport, that of macOS and Windows, neither reports nor closes a broken connection.
"""
